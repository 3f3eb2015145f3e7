"""SU2's restart files, binary or text: a solution's fields at the nodes of its mesh."""

import re
import struct
from pathlib import Path

import numpy as np

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.mesh.formats.text import NumberText, decode_name, plain_text

# A binary file begins with five integers: this one, the counts of fields and nodes, and two that are not needed.
_MAGIC = 535532
_BYTE_ORDERS = {struct.pack(f"{order}i", _MAGIC): order for order in "<>"}
_HEADER_BYTES, _NAME_BYTES = 20, 33
# Before version 7 the values are followed by the iteration, the angle of attack and the like.
_TRAILER_BYTES = 4 + 8 * 8
_TRAILER_LINE = re.compile(rb"\n[ \t]*[A-Za-z]\w*[ \t]*=")
_OLD_NAMES = {"TKE": "Turb_Kin_Energy"} | {
    f"{axis.upper()}-{vector}": f"{vector}_{axis}" for vector in ("Momentum", "Velocity") for axis in "xyz"
}
# What follows the energy among numbered fields, by its count: nothing, Spalart-Allmaras or SST.
_TURBULENCE = {0: [], 1: ["Nu_Tilde"], 2: ["Turb_Kin_Energy", "Omega"]}


def read_su2_restart(path: Path) -> dict[str, Floats]:
    """Each field's (n,) values in the order of the mesh's nodes, under the name that SU2 gives it today."""
    try:
        data = path.read_bytes()
        names, table = _binary(data) if data[:4] in _BYTE_ORDERS else _text(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    fields: dict[str, Floats] = {}
    for name, column in zip(_present_names(names), table.T, strict=True):
        fields.setdefault(name, column.astype(np.float64))
    return fields


def _binary(data: bytes) -> tuple[list[str], Floats]:
    """The names, and the (n, fields) values."""
    if len(data) < _HEADER_BYTES:
        raise InputError("it ends within its header: the file is truncated")
    order = _BYTE_ORDERS[data[:4]]
    fields, nodes = struct.unpack_from(f"{order}2i", data, 4)
    if min(fields, nodes) < 1:
        raise InputError(f"its header gives {fields} fields at {nodes} nodes: the file is damaged")
    start = _HEADER_BYTES + _NAME_BYTES * fields
    end = start + 8 * fields * nodes
    if not end <= len(data) <= end + _TRAILER_BYTES:
        cause = "truncated" if len(data) < end else "damaged"
        raise InputError(f"{fields} fields at {nodes} nodes take {end} bytes, not {len(data)}: the file is {cause}")
    names = [
        data[place : place + _NAME_BYTES].partition(b"\0")[0] for place in range(_HEADER_BYTES, start, _NAME_BYTES)
    ]
    table = np.frombuffer(data, f"{order}f8", fields * nodes, start).reshape(nodes, fields)
    return [decode_name(name).strip('"') for name in names], table


def _text(data: bytes) -> tuple[list[str], Floats]:
    """The names, and the (n, fields) values. Each line begins with its node's number."""
    if not data:
        raise InputError("the file is empty")
    if data.startswith(b"version https://git-lfs"):
        raise InputError("the file is only a Git LFS pointer: fetch its content with `git lfs pull`")
    text = plain_text(data)
    if not re.match(rb' *"?PointID"? *[,\t]', text):
        raise InputError("it is not an SU2 restart file: it begins neither with SU2's binary mark nor with PointID")
    header = text.partition(b"\n")[0]
    names = [decode_name(quoted or bare) for quoted, bare in re.findall(rb'"([^"]*)"|([^,\s][^,\t]*)', header)]
    if trailer := _TRAILER_LINE.search(text):
        text = text[: trailer.start() + 1]
    numbers = NumberText(text[: text.rfind(b"\n") + 1].replace(b",", b" "), len(header))
    starts, widths = numbers.rows()
    if not len(starts) or text.rpartition(b"\n")[2].strip():
        raise InputError("it does not end with a whole line of values: the file is truncated")
    if (wrong := widths != len(names)).any():
        numbers.refuse(starts[wrong][0], f"found {widths[wrong][0]} numbers under {len(names)} names")
    nodes = numbers.integers(starts)
    order = np.argsort(nodes)
    if not np.array_equal(nodes[order], np.arange(len(nodes))):
        raise InputError(
            f"its PointID does not count its {len(nodes)} nodes from 0: it is damaged, or holds only part of a mesh"
        )
    return names[1:], numbers.values.reshape(len(nodes), len(names))[order, 1:]


def _present_names(names: list[str]) -> list[str]:
    """Numbered fields are taken for those of compressible flow. They keep their names if their count does not fit."""
    flow = ["Density", *(f"Momentum_{axis}" for axis in "xyz" if axis in names), "Energy"]
    extra = sum(name.startswith("Conservative_") for name in names) - len(flow)
    conserved = flow + _TURBULENCE[extra] if extra in _TURBULENCE and "y" in names else []
    present = _OLD_NAMES | {f"Conservative_{number}": name for number, name in enumerate(conserved, 1)}
    return [present.get(name, name) for name in names]
