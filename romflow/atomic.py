"""Writing a file so that it is either whole or absent."""

import contextlib
import os
from pathlib import Path


def temporary_path(path: Path) -> Path:
    """Where a file is written before `publish` gives it its name."""
    return path.with_name(f".{path.name}.part")


def publish(path: Path) -> None:
    """Bring the temporary file to the disk, then rename it in one step."""
    with temporary_path(path).open("rb+") as temporary:
        os.fsync(temporary.fileno())
    temporary_path(path).replace(path)


def sync_folder(folder: Path) -> None:
    """Bring the names in a folder to the disk, where its file system can be asked to."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_bytes(path: Path, content: bytes) -> None:
    try:
        temporary_path(path).write_bytes(content)
        publish(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            temporary_path(path).unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))
