"""Meshes that come wrapped: in a gzip archive, or in SU2's periodic halo."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from test_mesh_files import FILES, MAPBC, SU2, assert_rectangle

from romflow.errors import InputError
from romflow.mesh.files import companion_files, read_mesh, read_unsplit
from romflow.mesh.quality import describe

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
samples = pytest.mark.skipif(not DATA.is_dir(), reason="the sample meshes in ../shared/data are absent")
PACKED = gzip.compress(SU2.encode())


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_an_archive_gives_the_mesh_of_its_content(tmp_path, name, case):
    (plain := tmp_path / name).write_bytes(FILES[name])
    (packed := tmp_path / case(f"{name}.gz")).write_bytes(gzip.compress(FILES[name]))
    (mapbc := tmp_path / case("a.mapbc")).write_text(MAPBC, encoding="utf-8")
    assert_rectangle(read_mesh(packed))
    np.testing.assert_equal(read_unsplit(packed), read_unsplit(plain))
    assert companion_files(packed) == [mapbc] * name.endswith(".ugrid")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.su2.gz", PACKED[:5], "archive is truncated"),
        ("a.su2.gz", PACKED[:-1], "archive is truncated"),
        ("a.su2.gz", PACKED[:-8] + bytes(8), "archive is damaged"),
        ("a.su2.gz", PACKED[:10] + b"\xff" + PACKED[11:], "archive is damaged"),
        ("a.su2.gz", SU2.encode(), "take .gz off its name"),
        ("a.su2.gz", b"", "empty"),
        ("a.su2.gz", gzip.compress(b""), "empty"),
        ("a.su2.gz", b"version https://git-lfs", "git lfs pull"),
        ("a.cgns.gz", PACKED, "unpack it first"),
        ("a.tar.gz", PACKED, "suffix"),
        ("a.gz", PACKED, "suffix"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_archive_and_the_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=rf"{name}: .*{cause}"):
        read_mesh(tmp_path / name)


@samples
def test_the_packed_sample():
    mesh = read_mesh(DATA / "su2" / "2D_L1_coarse_r1.su2.gz")
    assert (len(mesh.points), mesh.markers) == (64540, ("wall", "farfield"))


# Two squares, periodic from `lower` to `upper`, and a copy of the first above the second.
HALO = """NDIME= 2
NELEM= 3
9 6 7 1 0
9 0 1 3 2
9 2 3 5 4
NPOIN= 8 4
0 1\n1 1\n0 2\n1 2\n0 3\n1 3\n0 0\n1 0
NMARK= 5
MARKER_TAG= walls
MARKER_ELEMS= 6
3 6 0\n3 0 2\n3 2 4\n3 7 1\n3 1 3\n3 3 5
MARKER_TAG= lower
MARKER_ELEMS= 1
3 6 7
MARKER_TAG= upper
MARKER_ELEMS= 1
3 2 3
MARKER_TAG= SEND_RECEIVE
MARKER_ELEMS= 4
SEND_TO= 1
1 2 1\n1 3 1\n1 0 2\n1 1 2
MARKER_TAG= SEND_RECEIVE
MARKER_ELEMS= 4
SEND_TO= -1
1 6 1\n1 7 1\n1 4 2\n1 5 2
"""


def marker_areas(mesh):
    return {marker.name: marker.area for marker in describe(mesh).markers}


def test_a_periodic_halo_is_dropped(tmp_path, caplog):
    (tmp_path / "a.su2").write_text(HALO)
    mesh = read_mesh(tmp_path / "a.su2")
    assert mesh.points.tolist() == [[0, 1], [1, 1], [0, 2], [1, 2], [0, 0], [1, 0]]
    assert marker_areas(mesh) == {"walls": 4, "lower": 1, "upper": 1}
    assert ["halo (SEND_RECEIVE) of 2 nodes and 1 cells" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        ("1 4 2\n", "no marker is a periodic side"),
        ("1 8 1\n", "line 40: node 8 is out of range"),
        ("1\n", "line 40: .*needs a type and a node"),
        ("", "truncated"),
    ],
)
def test_a_halo_that_cannot_be_dropped_is_refused(tmp_path, new, cause):
    (tmp_path / "a.su2").write_text(HALO.replace("1 6 1\n", new))
    with pytest.raises(InputError, match=cause):
        read_mesh(tmp_path / "a.su2")


@samples
def test_the_periodic_sample_is_the_unit_square():
    mesh = read_mesh(DATA / "su2" / "mesh_poiseuille_periodic.su2")
    assert (len(mesh.points), len(mesh.cells), describe(mesh).volume) == (51 * 51, 2 * 50 * 50, pytest.approx(1))
    assert marker_areas(mesh) == pytest.approx(dict.fromkeys(("left", "lower", "right", "upper"), 1))
