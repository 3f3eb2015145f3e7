"""Writing a file so that it is either whole or absent."""

import contextlib
import os
from pathlib import Path


def draft_of(path: Path) -> Path:
    """Where a file is written before `publish` gives it its name."""
    return path.with_name(f".{path.name}.part")


def publish(path: Path) -> None:
    """Bring the draft to the disk, then rename it in one step."""
    with draft_of(path).open("rb+") as draft:
        os.fsync(draft.fileno())
    draft_of(path).replace(path)


def write_bytes(path: Path, content: bytes) -> None:
    try:
        draft_of(path).write_bytes(content)
        publish(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft_of(path).unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))
