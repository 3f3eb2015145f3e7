"""Time series of nodal fields as XDMF with HDF5, which ParaView opens."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from romflow.arrays import Floats, Ints
from romflow.atomic import write_text
from romflow.mesh.elements import Shape, by_shape
from romflow.parallel import Comm, on_root
from romflow.store.files import open_hdf5
from romflow.store.parts import create_parted, parts_folder

_KIND = "export"
_TYPES = {
    Shape.TRIANGLE: ("Triangle", 4),
    Shape.QUADRILATERAL: ("Quadrilateral", 5),
    Shape.TETRAHEDRON: ("Tetrahedron", 6),
    Shape.PYRAMID: ("Pyramid", 7),
    Shape.PRISM: ("Wedge", 8),
    Shape.HEXAHEDRON: ("Hexahedron", 9),
}


def _refer(parent: ElementTree.Element, dataset: h5py.Dataset, file_name: str) -> None:
    kind = "Float" if dataset.dtype.kind == "f" else "Int"
    shape, precision = " ".join(map(str, dataset.shape)), str(dataset.dtype.itemsize)
    item = ElementTree.SubElement(
        parent, "DataItem", Format="HDF", NumberType=kind, Precision=precision, Dimensions=shape
    )
    item.text = f"{file_name}:{dataset.name}"


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _topology(cells: Ints, dimension: int, comm: Comm) -> tuple[str, np.ndarray]:
    """Its type and this rank's data. In a mixed one each cell's corners follow its type's number."""
    blocks = [(_TYPES[shape], block) for shape, _, block in by_shape(cells, dimension)]
    widths = comm.allgather({kind: block.shape[1] for (kind, _), block in blocks})
    kinds = {kind: width for each in widths for kind, width in each.items()}
    if len(kinds) == 1:
        kind, width = kinds.popitem()
        return kind, cells[:, :width]
    typed = (np.insert(block, 0, number, axis=1).ravel() for (_, number), block in blocks)
    return "Mixed", np.concatenate([cells[:0, 0], *typed])


def _describe(path: Path, topology: dict[str, str], frames: Sequence[tuple[float, Sequence[str]]]) -> None:
    root = ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    series = ElementTree.SubElement(domain, "Grid", Name="series", GridType="Collection", CollectionType="Temporal")
    with open_hdf5(heavy := path.with_suffix(".h5"), _KIND) as file:
        for number, (time, names) in enumerate(frames):
            grid = ElementTree.SubElement(series, "Grid", Name="mesh", GridType="Uniform")
            ElementTree.SubElement(grid, "Time", Value=repr(float(time)))
            _refer(ElementTree.SubElement(grid, "Topology", topology), file["cells"], heavy.name)
            _refer(ElementTree.SubElement(grid, "Geometry", GeometryType="XYZ"), file["points"], heavy.name)
            for name in names:
                kind = "Scalar" if (dataset := file[f"{number}/{name}"]).ndim == 1 else "Vector"
                attribute = ElementTree.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node")
                _refer(attribute, dataset, heavy.name)
    ElementTree.indent(root)
    write_text(path, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True).decode() + "\n")


def write_series(
    path: Path, points: Floats, cells: Ints, frames: Iterable[tuple[float, Mapping[str, np.ndarray]]], comm: Comm
) -> int:
    """Write `path` (.xdmf) and the .h5 file beside it, one frame at a time, and return the number of frames.

    It is collective. Each rank gives its slab of the `points`, some `cells` with global node numbers, and all frames.
    A frame is a time and its fields at those points, each (nodes,) or (nodes, d).
    """
    (kind, corners), written = _topology(cells, points.shape[1], comm), []
    topology = {"TopologyType": kind, "NumberOfElements": str(comm.allreduce(len(cells)))}
    # An earlier series in parts is about to lose its data.
    on_root(comm, lambda: path.unlink(missing_ok=True) if parts_folder(path).exists() else None)
    with create_parted(path.with_suffix(".h5"), _KIND, comm) as target:
        file = (target.part() if comm.size > 1 else target.main()).file
        file["points"], file["cells"] = _in_space(points), corners
        for number, (time, fields) in enumerate(frames):
            file.update(
                {f"{number}/{key}": each if each.ndim == 1 else _in_space(each) for key, each in fields.items()}
            )
            written.append((time, list(fields)))
    on_root(comm, lambda: _describe(path, topology, written))
    return len(written)
