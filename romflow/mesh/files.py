"""Read and write mesh files, in the format that the suffix names."""

import gzip
import os
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from romflow.arrays import Floats, Ints
from romflow.atomic import publish, temporary_path
from romflow.errors import InputError
from romflow.mesh.formats.cgns import read_cgns
from romflow.mesh.formats.gmsh import read_gmsh, write_gmsh
from romflow.mesh.formats.raw import RawMesh
from romflow.mesh.formats.simplify import simplify, unsplit
from romflow.mesh.formats.su2 import read_su2, write_su2
from romflow.mesh.formats.ugrid import find_mapbc, marker_names, name_markers, read_mapbc, read_ugrid, short_names
from romflow.mesh.mesh import Mesh

_WRITERS = {".msh": write_gmsh, ".su2": write_su2}
_COMPRESSED = (b"\x1f\x8b", b"PK\3\4", b"BZh", b"\xfd7zXZ")


def read_mesh(path: str | os.PathLike[str], names: Collection[str] = (), native: bool = False) -> Mesh:
    """Read a Gmsh (.msh), SU2, UGRID or CGNS file and clean it. Unless `native`, it is split into simplices.

    `names` are the markers that a case names. Where they do not fit a UGRID file's usual names, but fit the whole
    labels of its .mapbc or the tags beside a .MAPBC, the markers are named in that way.
    """
    path = Path(path)
    with _naming(path):
        return simplify(_read_raw(path, names), native)


def read_unsplit(path: Path) -> tuple[Floats, list[Ints]]:
    """The corners of a file's cells in its own order, and the blocks of those cells, neither split nor cleaned."""
    with _naming(path):
        ugrid = _suffix(path) == ".ugrid"
        return unsplit(read_ugrid(_content(path), _unpacked(path).stem) if ugrid else _read_raw(path, ()))


def companion_files(path: str | os.PathLike[str]) -> list[Path]:
    """The other files that `read_mesh` reads with this one: a UGRID file's .mapbc, if it has one."""
    path = Path(path)
    mapbc = find_mapbc(_unpacked(path)) if _suffix(path) == ".ugrid" else None
    return [mapbc] if mapbc else []


def write_mesh(mesh: Mesh, path: str | os.PathLike[str]) -> None:
    """Write a Gmsh (.msh) or SU2 (.su2) file that gives the same mesh back. It appears whole or not at all."""
    path = Path(path)
    with _naming(path):
        writer = _WRITERS.get(path.suffix.lower())
        if writer is None:
            raise InputError("the suffix names no format that can be written: use .msh (Gmsh) or .su2")
        for name in mesh.markers:
            if not name or name != name.strip() or not name.isprintable():
                raise InputError(f"the marker name {name!r} must be printable, with no blank at either end")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary_path(path).open("w", encoding="utf-8", newline="\n") as temporary:
                temporary.writelines(writer(mesh))
            publish(path)
        finally:
            with suppress(OSError):
                temporary_path(path).unlink()


def _unpacked(path: Path) -> Path:
    """The name without its .gz, if it has one."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _suffix(path: Path) -> str:
    return _unpacked(path).suffix.lower()


def _read_raw(path: Path, names: Collection[str]) -> RawMesh:
    match _suffix(path):
        case ".msh":
            return read_gmsh(_content(path))
        case ".su2":
            return read_su2(_content(path))
        case ".ugrid":
            return _read_named_ugrid(path, set(names))
        case ".cgns":
            if path != _unpacked(path):
                raise InputError("a CGNS file cannot be read while it is compressed: unpack it first")
            with path.open("rb") as file:
                _check_start(file.read(64), path)
            return read_cgns(path)
    raise InputError(
        "the suffix names no format that can be read: use .msh (Gmsh), .su2 or .ugrid, with or without .gz, or .cgns"
    )


def _read_named_ugrid(path: Path, wanted: set[str]) -> RawMesh:
    raw, mapbc = read_ugrid(_content(path), _unpacked(path).stem), find_mapbc(_unpacked(path))
    if mapbc is None:
        return raw
    lower_case = find_mapbc(_unpacked(path), any_case=False) is not None
    by_tags = not lower_case and bool(wanted) and wanted <= set(raw.boundaries)
    try:
        with _naming(mapbc):
            labels = read_mapbc(_content(mapbc))
    except InputError:
        if by_tags:
            return raw
        raise
    names = short_names(labels)
    if not wanted <= set(marker_names(raw, names)):
        if by_tags:
            return raw
        if lower_case and wanted <= set(marker_names(raw, labels)):
            names = labels
    return name_markers(raw, names)


def _content(path: Path) -> bytes:
    data = path.read_bytes()
    if path != _unpacked(path):
        data = _gunzip(data, path)
    _check_start(data, path)
    return data


def _gunzip(data: bytes, path: Path) -> bytes:
    if not data.startswith(_COMPRESSED[0]):
        _check_start(data, path)
        raise InputError("it is not a gzip archive: if it is unpacked already, take .gz off its name")
    try:
        return gzip.decompress(data)
    except EOFError:
        raise InputError("the gzip archive is truncated: copy it again") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the gzip archive is damaged: copy it again ({error})") from None


def _check_start(data: bytes, path: Path) -> None:
    if not data:
        raise InputError("the file is empty")
    if data.startswith(b"version https://git-lfs"):
        raise InputError("the file is only a Git LFS pointer: fetch its content with `git lfs pull`")
    # A binary UGRID file begins with a count, whose bytes may be anything.
    if data.startswith(_COMPRESSED) and _suffix(path) != ".ugrid":
        raise InputError("the file is compressed: unpack it first")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the file's name before a refusal, and make a refusal of what the system denies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    except MemoryError:
        raise InputError(f"{path}: the mesh does not fit in this process's memory") from None
