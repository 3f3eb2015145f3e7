"""Periodic boundaries, against the mesh with its images, and against exact flows."""

import numpy as np
import pytest
from commands import history, romflow, summary, table
from flows import box, flow_system, forces, rough_state, sector, steady_state
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import romflow as api
from romflow.errors import InputError
from romflow.mesh.dual import dual_metrics
from romflow.mesh.files import write_mesh
from romflow.mesh.periods import find_period

WALL = {"kind": "no-slip", "temperature_ratio": 1.0}


def periodic_state(system):
    state, images = rough_state(system, size=0.02), system.submesh.images
    state = state[images.masters[: system.rows]]
    momentum = slice(1, 1 + system.problem.dimension)
    state[:, momentum] = np.einsum("nij,nj->ni", images.rotations[images.turns[: system.rows]], state[:, momentum])
    return state


@pytest.mark.parametrize(
    ("kind", "length", "space"),
    [
        ("simplices", None, {"reconstruction": "v6"}),
        ("boxes", None, {}),
        pytest.param("boxes", 1.0, {}, marks=pytest.mark.long),
    ],
)
def test_a_sector_has_the_equations_of_the_middle_one_of_three(kind, length, space):
    ends = ["wall-function", "slip", *["outlet", "no-slip"] * bool(length)]
    one = flow_system(sector(5, 30, kind, length), ["periodic"] * 2 + ends, space, model="des", reynolds=1e4)
    three = flow_system(sector(15, 90, kind, length), ["slip"] * 2 + ends, space, model="des", reynolds=1e4)
    state, own, points = periodic_state(one), one.submesh.mesh.points[: one.rows], three.submesh.mesh.points
    large, momentum = np.empty((len(points), one.variables)), slice(1, 1 + points.shape[1])
    for copy in (0, 2, 1):
        turn = Rotation.from_euler("x" if length else "z", 30 * copy, degrees=True).as_matrix()
        turn = turn[: points.shape[1], : points.shape[1]]
        nodes = cKDTree(points).query(own @ turn.T)[1]
        large[nodes] = state
        large[nodes, momentum] = state[:, momentum] @ turn.T
    expected = three.rhs(large, 0.0)[nodes]
    expected[:, momentum] = expected[:, momentum] @ turn
    assert (np.abs(one.rhs(state, 0.0) - expected) / np.abs(expected).max(axis=0)).max() < 1e-10


@pytest.mark.parametrize(("cells", "kind"), [((4, 3), "mixed"), ((1, 5), "boxes"), ((3, 1, 2), "simplices")])
def test_a_box_that_is_periodic_in_every_direction_keeps_its_mass_momentum_and_energy(cells, kind):
    mesh = box(*cells, kind=kind)
    system = flow_system(mesh, ["periodic"] * 2 * len(cells), model="laminar", reynolds=50)
    rates = system.rhs(periodic_state(system), 0.0)
    assert np.abs(dual_metrics(mesh).dual_volumes @ rates).max() < 1e-14 < 0.01 < np.abs(rates).max()


def test_the_wall_distance_reaches_across_the_period():
    mesh = box(2, 8, size=(0.25, 1.0), kind="boxes")
    mesh.points[:, 0] += mesh.points[:, 1]
    system = flow_system(mesh, ["periodic", "periodic", "no-slip", "slip"], model="sa", reynolds=1e4)
    np.testing.assert_allclose(system.submesh.wall_distance[: system.rows], mesh.points[:, 1], atol=1e-15)


@pytest.mark.parametrize("kind", ["boxes", pytest.param("simplices", marks=pytest.mark.long)])
def test_a_driven_channel_gives_poiseuilles_flow(page, kind):
    """u = f y (1 - y) / (2 mu), which is 1 in the middle."""
    mesh, flow = box(4, 16, kind=kind), {"model": "laminar", "mach": 0.05, "reynolds": 10, "body_force": [0.8, 0.0]}
    state, y = (
        steady_state(flow_system(mesh, ["periodic", "periodic", WALL, WALL], steady=True, **flow)),
        mesh.points[:, 1],
    )
    error = np.abs(state[:, 1] / state[:, 0] - 4 * y * (1 - y)).max()
    assert state[np.linalg.norm(mesh.points - 0.5, axis=1).argmin(), 0] == pytest.approx(1.0, abs=1e-7)
    page.check(f"Poiseuille's flow, {kind}", "largest error in velocity", error, "0", 0, 1e-3)


def channel(folder, wall):
    write_mesh(box(4, 16, kind="boxes"), folder / "box.su2")
    (folder / "case.toml").write_text(
        'mesh = "box.su2"\nflow = { model = "laminar", mach = 0.3, reynolds = 12, body_force = [0.8, 0] }\n'
        'time = { scheme = "steady" }\nprobes = { low = [0.5, 0.2] }\n'
        f'[boundaries]\nleft = {{ kind = "periodic", partner = "right" }}\ntop = {wall}\nbottom = {wall}\n'
    )
    return folder / "case.toml"


@pytest.mark.long
def test_a_steady_model_of_a_closed_channel_has_the_full_ones_pressure_and_gradient(tmp_path):
    case = channel(tmp_path, '{ kind = "no-slip", temperature_ratio = 1 }')
    options = ["parameters.reynolds=[5, 15]", "hyper.spare_methods=[]"]
    assert "not accurate" not in romflow("run", case, "--out", tmp_path, set=options, ranks=2).stderr
    romflow("fom", case, "--out", tmp_path / "near", set=["flow.reynolds=12.001"])
    true, near, predicted = (
        summary(tmp_path / run)["outputs"]["low"]["value"] for run in ("fom", "near/fom", "rom/dwr")
    )
    assert predicted - 1 == pytest.approx(true - 1, rel=0.01)
    assert summary(tmp_path / "fom")["gradients"]["low"]["reynolds"] == pytest.approx(1e3 * (near - true), rel=0.01)


def test_a_driven_channel_that_cannot_lose_its_heat_is_warned_of(tmp_path):
    assert "give a wall a temperature_ratio" in romflow("check", channel(tmp_path, '"no-slip"')).stderr


def test_a_turn_about_any_axis_is_found():
    mesh, tilt = sector(4, 40, length=1.0), Rotation.from_rotvec([0.3, -0.5, 0.8])
    twist = Rotation.from_euler("x", 0.5 * mesh.points[:, :1] ** 2)
    mesh.points[:] = tilt.apply(twist.apply(mesh.points)) + np.array([3.0, 1.0, 2.0])
    period = find_period(mesh, "right", "left")
    np.testing.assert_allclose(Rotation.from_matrix(period.rotation).as_rotvec(degrees=True), tilt.apply([40, 0, 0]))


def test_a_thin_wedge_is_no_shift_and_rounding_is_no_turn():
    assert find_period(sector(1, 0.1), "right", "left").rotation[1, 0] == pytest.approx(np.sin(np.radians(0.1)))
    mesh = box(4, 3, 3)
    mesh.points[:] += 1e-7 * np.random.default_rng(0).normal(size=mesh.points.shape)
    np.testing.assert_array_equal(find_period(mesh, "left", "right").rotation, np.eye(3))


def test_a_uniform_pressure_on_a_hub_gives_the_force_and_the_moment_of_its_chord():
    system = flow_system(sector(4, 60), ["periodic", "periodic", "slip", "farfield"], model="euler")
    state = system.free_stream_state() + np.array([0.0, 0.0, 0.0, 0.5 / 0.4])
    found = forces(system, state)
    assert [found[name] for name in ("cl", "cd", "cm")] == pytest.approx([-0.5, -np.sqrt(0.75), -0.125])


def test_sides_that_are_not_meshed_alike_are_refused():
    with pytest.raises(InputError, match="have 4 and 5 nodes"):
        find_period(box(4, 3), "left", "bottom")
    with pytest.raises(InputError, match=r"the node at \(0, .*\) has no partner"):
        find_period(box(4, 3, distortion=0.3), "left", "right")
    disc = box(1, 1, kind="boxes")
    with pytest.raises(InputError, match="meet on their axis"):
        find_period(disc, "left", "bottom")


WAVE = """
mesh = "box.su2"
flow = { model = "euler", mach = 0.5, angle_of_attack = 0 }
probes = { seam = [1.0, 0.1] }
startup = { solution = "wave.csv" }
time = { scheme = "rk4", dt = 0.0025, end = 1.0 }
snapshots = { every = 20 }
[boundaries]
left = { kind = "periodic", partner = "right" }
top = { kind = "periodic", partner = "bottom" }
"""


def wave(folder, crest, size=0.0):
    """A bump in density, which the flow carries once around in unit time. With a `size` it has a sound wave too."""
    mesh = box(40, 4, size=(1.0, 0.2), kind="boxes")
    folder.mkdir()
    write_mesh(mesh, folder / "box.su2")
    x = mesh.points[:, 0]
    density = 1.0 + 0.1 * np.cos(np.pi * (x - crest)) ** 8
    # The free stream is read from the median.
    density /= np.median(density)
    columns = [np.arange(len(x)), *mesh.points.T, density, density, 0 * x]
    columns.append((1.0 + size * np.sin(2 * np.pi * x)) / (0.4 * 1.4 * 0.25) + 0.5 * density)
    header = '"PointID","x","y","Density","Momentum_x","Momentum_y","Energy"'
    np.savetxt(folder / "wave.csv", np.transpose(columns), ["%d"] + ["%.17g"] * 6, ",", header=header, comments="")
    (folder / "case.toml").write_text(WAVE)
    return folder / "case.toml"


@pytest.mark.parametrize("ranks", [None, 3])
def test_a_wave_crosses_the_boundary_as_it_crosses_the_middle(tmp_path, ranks):
    """Each goes half way round, the first through the boundary."""
    ends = []
    for crest in (0.75, 0.25):
        case = wave(tmp_path / str(crest), crest)
        romflow("fom", case, "--out", case.parent / "out", set=["time.end=0.5"], ranks=ranks)
        results = api.load_case(case, out=case.parent / "out")
        states, (x, y) = results.snapshots().states, results.points.T
        order = np.lexsort((y, np.round(x - crest, 9) % 1.0))
        ends.append(states[:, order[x[order] < 1.0], 0])
    np.testing.assert_allclose(*ends, atol=1e-12)
    first, last = ends[0][[0, -1]]
    assert np.abs(np.roll(first, len(first) // 2) - last).max() < 0.05 * np.ptp(first)


@pytest.mark.long
def test_reduced_models_follow_a_periodic_flow_from_the_models_file_too(tmp_path):
    case, out = wave(tmp_path / "wave", 0.5, 0.01), tmp_path / "out"
    options = ["time={dt=0.01, end=1.0}", "snapshots.every=1", "pod.modes=16", "rom.methods=[lspg, gnat, ecsw]"]
    romflow("run", case, "--out", out, set=options, ranks=2)
    for method in ("lspg", "gnat", "ecsw"):
        assert summary(out / "rom" / method)["errors"]["seam"]["fluctuation"] < 0.05
    np.testing.assert_allclose(
        api.load_model(out, "ecsw").predict().history["seam"], history(out / "rom/ecsw")[:, 1], atol=1e-5
    )


@pytest.mark.long
def test_a_steady_model_of_a_cascade_predicts_another_angle(tmp_path):
    """A channel that is periodic across, with a plate in it."""
    mesh = box(24, 10, size=(3.0, 1.0), kind="boxes")
    plate = mesh.on_markers(["bottom", "top"]) & (np.abs(mesh.points[mesh.faces, 0] - 1.5) < 0.51).all(axis=1)
    write_mesh(
        type(mesh)(
            mesh.points, mesh.cells, mesh.faces, np.where(plate, 4, mesh.face_markers), (*mesh.markers, "plate")
        ),
        tmp_path / "box.su2",
    )
    (case := tmp_path / "case.toml").write_text(
        'mesh = "box.su2"\nflow = { model = "laminar", mach = 0.3, reynolds = 50, angle_of_attack = 7 }\n'
        'time = { scheme = "steady" }\nparameters = { angle_of_attack = [0, 10] }\nhyper = { spare_methods = [] }\n'
        '[boundaries]\nleft = "inlet"\nright = "outlet"\nplate = "no-slip"\n'
        'top = { kind = "periodic", partner = "bottom" }\n'
    )
    romflow("run", case, "--out", tmp_path)
    true, predicted = (table(tmp_path / run / "history.csv")[-1] for run in ("fom", "rom/dwr"))
    for name in ("cl", "cd", "cm"):
        assert predicted[name] == pytest.approx(true[name], rel=2e-3)
    flows = summary(tmp_path / "fom")["mass_flow"]
    assert flows["left"] == pytest.approx(-flows["right"], rel=1e-7)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("right=outlet", "its partner 'right' is already 'outlet'"),
        ("left.partner=left", "cannot be its own partner"),
        ("left.partner=rihgt", "the partner of 'left', is no marker"),
        ("left=periodic", "needs its partner"),
    ],
)
def test_a_wrong_partner_is_refused(tmp_path, line, words):
    assert words in romflow("check", wave(tmp_path / "wave", 0.5), set=[f"boundaries.{line}"], status=2).stderr


@pytest.mark.long
def test_a_shape_may_leave_rounding_errors_on_the_periodic_markers(tmp_path):
    case, mesh = channel(tmp_path, '{ kind = "no-slip", temperature_ratio = 1 }'), box(4, 16, kind="boxes")
    x, y = mesh.points.T
    y += 0.01 * np.sin(np.pi * x) * (1 - y) + 1e-14 * x
    write_mesh(mesh, tmp_path / "wavy.su2")
    keys = [
        f'shapes.wave={{ mesh = "{tmp_path / "wavy.su2"}", value = 1 }}',
        "time.tolerance=0.5",
        "solver.gradients=[]",
    ]
    assert "converged" in romflow("fom", case, "--out", tmp_path, set=keys).stdout
