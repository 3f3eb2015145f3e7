"""The tree of a CGNS file, which is the same in both of its containers, HDF5 and ADF."""

import logging
import pickle
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from romflow.arrays import Ints
from romflow.errors import InputError
from romflow.mesh.formats import cgns_containers
from romflow.mesh.formats.text import decode_name

_log = logging.getLogger("romflow")


@dataclass(frozen=True)
class Node:
    """A node whose `label` is its type in the CGNS standard. Its `data` are flat, with the first index fastest."""

    name: str
    label: str
    data: np.ndarray
    children: list["Node"]

    def labelled(self, label: str) -> list["Node"]:
        return [child for child in self.children if child.label == label]

    def find(self, *names: str) -> "Node | None":
        """The first child with one of these names."""
        return next((child for child in self.children if child.name in names), None)

    def child(self, name: str) -> "Node":
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.name!r} has no {name}: the file is incomplete or damaged")
        return found

    def text(self, label: str) -> str:
        """The text of the first child with this label, or nothing."""
        found = self.labelled(label)
        return decode_name(found[0].data.tobytes().partition(b"\0")[0]) if found else ""

    def integers(self, count: int | None = None) -> Ints:
        if len(self.data) and self.data.dtype.kind not in "iu":
            raise InputError(f"{self.name!r} does not hold whole numbers: the file is damaged")
        if count not in (None, len(self.data)):
            raise InputError(f"{self.name!r} holds {len(self.data)} numbers, not {count}: the file is damaged")
        return self.data.astype(np.int64, copy=False)


def read_tree(path: Path) -> Node:
    """The root, with those nodes below it that describe a mesh."""
    trees = _unpack(path, _container(path))
    if isinstance(trees, str):
        raise InputError(trees)
    return Node("the file", "Root", np.empty(0), _nodes(trees))


def _container(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(32)
    if b"ADF Database" in start:
        return "ADF"
    if start.startswith(b"\x89HDF\r\n\x1a\n"):
        return "HDF5"
    raise InputError("it is not a CGNS file: it begins neither as HDF5 nor as ADF")


def _unpack(path: Path, container: str) -> list[cgns_containers.Tree] | str:
    command = [sys.executable, "-P", cgns_containers.__file__, str(path.absolute()), container]
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if result.returncode == -signal.SIGKILL:
        return f"the {container} library ran out of time or memory on it: it is damaged, or too large for this machine"
    if result.returncode < 0:
        return f"it is damaged: copy or export it again ({container} reports: {signal.strsignal(-result.returncode)})"
    if result.returncode:
        last_line = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        return f"the {container} library could not read it: {last_line}"
    return pickle.loads(result.stdout)


def _nodes(trees: list[cgns_containers.Tree]) -> list[Node]:
    nodes = []
    for name, label, data, children in trees:
        if label:
            nodes.append(Node(decode_name(name), label, data, _nodes(children)))
        else:
            _log.warning("skipped the CGNS link %r, whose file or target is absent", decode_name(name))
    return nodes
