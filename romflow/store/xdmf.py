"""Time series of nodal fields as XDMF with HDF5, which ParaView opens."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from romflow.atomic import write_text
from romflow.mesh.elements import Shape, by_shape
from romflow.mesh.mesh import Mesh
from romflow.store.temporary import create_hdf5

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


def _topology(mesh: Mesh) -> tuple[str, np.ndarray]:
    """Its type and its data. In a mixed one each cell's corners follow its type's number."""
    blocks = [(_TYPES[shape], block) for shape, _, block in by_shape(mesh.cells, mesh.dimension)]
    if len(blocks) == 1:
        return blocks[0][0][0], blocks[0][1]
    return "Mixed", np.concatenate([np.insert(block, 0, number, axis=1).ravel() for (_, number), block in blocks])


def write_series(path: Path, mesh: Mesh, frames: Iterable[tuple[float, Mapping[str, np.ndarray]]]) -> int:
    """Write `path` (.xdmf) and the .h5 file beside it, one frame at a time, and return the number of frames.

    A frame is a time and its fields, each (nodes,) or (nodes, d).
    """
    root = ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    series = ElementTree.SubElement(domain, "Grid", Name="series", GridType="Collection", CollectionType="Temporal")
    heavy = path.with_suffix(".h5")
    kind, cells = _topology(mesh)
    shape = {"TopologyType": kind, "NumberOfElements": str(len(mesh.cells))}
    with create_hdf5(heavy, "export") as file:
        file["points"], file["cells"] = _in_space(mesh.points), cells
        for number, (time, fields) in enumerate(frames):
            grid = ElementTree.SubElement(series, "Grid", Name="mesh", GridType="Uniform")
            ElementTree.SubElement(grid, "Time", Value=repr(float(time)))
            _refer(ElementTree.SubElement(grid, "Topology", shape), file["cells"], heavy.name)
            _refer(ElementTree.SubElement(grid, "Geometry", GeometryType="XYZ"), file["points"], heavy.name)
            for name, values in fields.items():
                dataset = file.create_dataset(
                    f"{number}/{name}", data=values if values.ndim == 1 else _in_space(values)
                )
                kind = "Scalar" if values.ndim == 1 else "Vector"
                attribute = ElementTree.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node")
                _refer(attribute, dataset, heavy.name)
    ElementTree.indent(root)
    write_text(path, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True).decode() + "\n")
    return len(series)
