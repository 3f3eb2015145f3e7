"""SU2's restart files: every encoding gives the same fields, and every bad file gives an `InputError`."""

import struct
from pathlib import Path

import numpy as np
import pytest

from romflow.errors import InputError
from romflow.mesh.files import read_mesh
from romflow.mesh.formats.su2_restart import read_su2_restart

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
NAMES = ["x", "y", "Density", "Momentum_x", "Momentum_y", "Energy", "Nu_Tilde"]
OLD = ["x", "y", "Density", "X-Momentum", "Y-Momentum", "Energy", "Nu_Tilde"]
TABLE = np.random.default_rng(0).normal(size=(3, 12))


def numbered(count):
    return [f"Conservative_{number + 1}" for number in range(count)]


def binary(names, order="<"):
    header = struct.pack(f"{order}5i", 535532, len(names), len(TABLE), 0, 0)
    values = TABLE[:, : len(names)].astype(f"{order}f8")
    return header + b"".join(name.encode().ljust(33, b"\0") for name in names) + values.tobytes()


def text(names, gap=", ", end="\n", nodes=(0, 1, 2)):
    header = gap.strip(" ").join(f'"{name}"' for name in ["PointID", *names])
    rows = [gap.join(map(str, [node, *TABLE[node % 3, : len(names)]])) + end for node in nodes]
    return "".join([header, "\n", *rows]).encode()


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "restart").write_bytes(content)
        return read_su2_restart(tmp_path / "restart")

    return read


ENCODINGS = {
    "binary": binary(NAMES),
    "big-endian": binary(NAMES, ">"),
    "old binary": binary([f'"{name}"' for name in OLD]) + struct.pack("<i8d", 99, *range(8)),
    "csv": text(NAMES),
    "csv with crlf, out of order": text(NAMES, end="\r\n", nodes=(2, 0, 1)),
    "tabs": text(OLD, "\t", "\t\n") + b"AOA= 1.25\nSIDESLIP_ANGLE= 0\nEXT_ITER= 99",
    "numbered": text(["x", "y", *numbered(5)], "\t"),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_gives_the_fields(read, encoding):
    fields = read(ENCODINGS[encoding])
    assert list(fields) == NAMES
    np.testing.assert_array_equal(list(fields.values()), TABLE.T[:7])
    assert all(values.dtype == np.float64 and values.flags.writeable for values in fields.values())


@pytest.mark.parametrize(
    ("axes", "count", "names"),
    [
        ("xy", 4, NAMES[2:6]),
        ("xyz", 5, [*NAMES[2:5], "Momentum_z", "Energy"]),
        ("xy", 6, [*NAMES[2:6], "Turb_Kin_Energy", "Omega"]),
        ("xy", 3, numbered(3)),
        ("xy", 8, numbered(8)),
    ],
)
def test_numbered_fields_are_named_by_their_count(read, axes, count, names):
    assert list(read(text([*axes, *numbered(count), "Pressure"], "\t"))) == [*axes, *names, "Pressure"]


REFUSED = {
    "empty": b"",
    "not an SU2 restart": b"NDIME= 2\n",
    "git lfs pull": b"version https://git-lfs",
    "within its header": binary(NAMES)[:12],
    "take 419 bytes, not 418: the file is truncated": binary(NAMES)[:-1],
    "take 419 bytes, not 519: the file is damaged": binary(NAMES) + bytes(100),
    "gives -1 fields": struct.pack("<5i", 535532, -1, 3, 0, 0),
    "2000000000 nodes take": struct.pack("<5i", 535532, 7, 2 * 10**9, 0, 0),
    "whole line of values": text(NAMES, nodes=()),
    "truncated": text(NAMES)[:-3],
    "line 5: found 2 numbers under 8 names": text(NAMES) + b"3, 1.0\n",
    "line 3: 'one' is not a number": text(NAMES).replace(b"\n1,", b"\none,"),
    "part of a mesh": text(NAMES, nodes=(0, 1, 5)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_file_and_cause(read, cause):
    with pytest.raises(InputError, match=f"restart: .*{cause}"):
        read(REFUSED[cause])


def test_an_absent_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"absent\.dat: no such file"):
        read_su2_restart(tmp_path / "absent.dat")


@pytest.mark.skipif(not DATA.is_dir(), reason="the samples in ../shared/data are absent")
@pytest.mark.parametrize(
    ("name", "mesh", "mach", "degrees"),
    [
        ("mesh_NACA0012_inv_solution_flow.csv", "mesh_NACA0012_inv.su2", 0.8, 1.25),
        ("su2_solution_flow_sa_225-65.dat", "n0012_225-65.su2", 0.15, 10),
    ],
)
def test_samples_lie_on_their_meshes_and_have_their_free_streams(name, mesh, mach, degrees):
    fields, mesh = read_su2_restart(DATA / "restart" / name), read_mesh(DATA / "su2" / mesh)
    np.testing.assert_allclose(np.column_stack([fields["x"], fields["y"]]), mesh.points, atol=1e-12)
    far = mesh.faces[mesh.face_markers == mesh.markers.index("farfield")]
    density, along, across, energy = (np.median(fields[name][far]) for name in NAMES[2:6])
    momentum = np.hypot(along, across)
    pressure = 0.4 * (energy - momentum**2 / density / 2)
    assert momentum / np.sqrt(1.4 * pressure * density) == pytest.approx(mach, rel=0.01)
    assert np.degrees(np.arctan2(across, along)) == pytest.approx(degrees, abs=0.15)
