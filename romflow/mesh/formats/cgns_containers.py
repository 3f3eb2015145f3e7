"""A program that takes a mesh's nodes out of a CGNS file: HDF5 through h5py, and ADF through the CGNS library.

Both libraries can crash or spin on a damaged file, so `cgns_tree` runs this in a process of its own. It imports
nothing of romflow, and writes a pickle of `unpack`'s result to its standard output.
"""

import ctypes
import ctypes.util
import os
import pickle
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Protocol, TypeAlias

import numpy as np

#: A node's name, label, flat data and children. A link that leads nowhere has no label.
Tree: TypeAlias = tuple[bytes, str, np.ndarray, list["Tree"]]

# The labels of the children that are read, by the parent's label. Solutions stay on the disk.
_WANTED = {
    "Root": {"CGNSLibraryVersion_t", "CGNSBase_t"},
    "CGNSBase_t": {"Zone_t", "Family_t"},
    "Family_t": {"FamilyName_t"},
    "Zone_t": {"ZoneType_t", "GridCoordinates_t", "Elements_t", "ZoneBC_t", "ZoneGridConnectivity_t"},
    "GridCoordinates_t": {"DataArray_t", "Rind_t"},
    "Elements_t": {"DataArray_t", "IndexRange_t"},
    "ZoneBC_t": {"BC_t"},
    "BC_t": {"IndexRange_t", "IndexArray_t", "GridLocation_t", "FamilyName_t"},
    "ZoneGridConnectivity_t": {"GridConnectivity_t", "GridConnectivity1to1_t"},
}
_ADF_TYPES = {b"C1": "i1", b"I4": "i4", b"I8": "i8", b"U4": "u4", b"U8": "u8", b"R4": "f4", b"R8": "f8"}
_NOTHING = np.empty(0, np.int8)
# The processor time after which a library counts as spinning: so many seconds, and one more for so many bytes.
_SECONDS, _BYTES_PER_SECOND = 30, 10**7


class _Container(Protocol):
    root: Any

    def children(self, node: Any) -> Iterator[tuple[bytes, str, Any]]:
        """Each child's name, label and handle, with links followed."""

    def data(self, node: Any) -> np.ndarray: ...


class _Hdf5:
    def __init__(self, path: str) -> None:
        import h5py

        self.root = h5py.File(path, "r", locking=False)

    def children(self, node: Any) -> Iterator[tuple[bytes, str, Any]]:
        for key in node:
            name = key if isinstance(key, bytes) else key.encode(errors="surrogateescape")
            if not name.startswith(b" "):
                child = node[key]
                if self._attribute(child, "type") == "LK":
                    child = child.get(" link")
                yield name, "" if child is None else self._attribute(child, "label") or "unlabelled", child

    def data(self, node: Any) -> np.ndarray:
        if " data" not in node:
            return _NOTHING
        data = node[" data"]
        if data.dtype.kind not in "iufS" or (not data.compression and data.id.get_storage_size() < data.nbytes):
            raise ValueError(f"{node.name} does not hold the numbers that it claims")
        values = np.ravel(data[()])
        return values.view(np.int8) if values.dtype.kind == "S" else values

    @staticmethod
    def _attribute(node: Any, key: str) -> str:
        value = np.ravel(node.attrs.get(key, ""))[0]
        return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).partition("\0")[0].strip()


class _Adf:
    """None of these calls takes a `cgsize_t`, so the library may be built for 32 or 64 bits."""

    def __init__(self, path: str, library: ctypes.CDLL) -> None:
        self._library, self._file, self.root = library, ctypes.c_int(), ctypes.c_double()
        self._most_bytes = os.path.getsize(path)
        read_only, any_container = 0, 0
        self._check(library.cgio_open_file(os.fsencode(path), read_only, any_container, ctypes.byref(self._file)))
        self._call("get_root_id", ctypes.byref(self.root))

    def children(self, node: ctypes.c_double) -> Iterator[tuple[bytes, str, Any]]:
        count, found, link = ctypes.c_int(), ctypes.c_int(), ctypes.c_int()
        self._call("number_children", node, ctypes.byref(count))
        for index in range(count.value):
            child = ctypes.c_double()
            self._call("children_ids", node, index + 1, 1, ctypes.byref(found), ctypes.byref(child))
            self._call("is_link", child, ctypes.byref(link))
            if link.value:
                self._most_bytes = sys.maxsize
            try:
                label = self._text("get_label", child).decode("latin-1") or "unlabelled"
            except ValueError:
                if not link.value:
                    raise
                label = ""
            yield self._text("get_name", child), label, child

    def data(self, node: ctypes.c_double) -> np.ndarray:
        kind, size = self._text("get_data_type", node), ctypes.c_int64()
        if kind == b"MT":
            return _NOTHING
        self._call("get_data_size", node, ctypes.byref(size))
        if kind not in _ADF_TYPES or not 0 <= size.value <= self._most_bytes:
            raise ValueError("a node does not hold the numbers that it claims")
        values = np.empty(size.value, np.uint8)
        address = ctypes.c_void_p(values.ctypes.data)
        # Libraries that have both calls allow the second only for HDF5.
        if size.value and hasattr(self._library, "cgio_read_all_data"):
            self._call("read_all_data", node, address)
        elif size.value:
            self._call("read_all_data_type", node, kind, address)
        return values.view(_ADF_TYPES[kind])

    def _text(self, function: str, node: ctypes.c_double) -> bytes:
        text = ctypes.create_string_buffer(256)
        self._call(function, node, text)
        return text.value

    def _call(self, function: str, *arguments: Any) -> None:
        self._check(getattr(self._library, f"cgio_{function}")(self._file, *arguments))

    def _check(self, status: int) -> None:
        if status:
            message = ctypes.create_string_buffer(1024)
            self._library.cgio_error_message(message)
            raise ValueError(message.value.decode("latin-1"))


def cgns_library() -> ctypes.CDLL | None:
    """The CGNS library of a loaded module, of a conda environment or of the system."""
    for name in ("libcgns.so", os.path.join(sys.base_prefix, "lib", "libcgns.so")):
        with suppress(OSError):
            return ctypes.CDLL(name)
    with suppress(OSError):
        if versioned := ctypes.util.find_library("cgns"):
            return ctypes.CDLL(versioned)
    return None


def unpack(path: str, container: str) -> list[Tree] | str:
    """The nodes below the root of an "ADF" or "HDF5" file, or why they cannot be read."""
    try:
        if container == "HDF5":
            file: _Container = _Hdf5(path)
        elif library := cgns_library():
            file = _Adf(path, library)
        else:
            return (
                "it is in CGNS's ADF container, which needs the CGNS library: install it "
                "(`sudo apt-get install libcgns-dev`), or export the mesh in the HDF5 container"
            )
        return _below(file, file.root, "Root")
    except MemoryError:
        return "it is damaged, or the mesh does not fit in memory"
    except (OSError, ValueError, LookupError, RuntimeError, TypeError, AttributeError) as error:
        return f"it is truncated or damaged: copy or export it again ({container} reports: {error})"


def _below(file: _Container, node: Any, label: str) -> list[Tree]:
    if label not in _WANTED:
        return []
    return [
        (name, kind, file.data(child) if kind else _NOTHING, _below(file, child, kind))
        for name, kind, child in file.children(node)
        if not kind or kind in _WANTED[label]
    ]


def _main(path: str, container: str) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError):  # a lower limit holds already
        resource.setrlimit(resource.RLIMIT_CPU, (_SECONDS + os.path.getsize(path) // _BYTES_PER_SECOND,) * 2)
    with os.fdopen(os.dup(1), "wb") as output:
        os.dup2(2, 1)  # what a library prints must stay out of the pickle
        pickle.dump(unpack(path, container), output, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _main(*sys.argv[1:])
