"""The flow's residual: its derivatives, its restriction to a sample mesh, and what it must conserve."""

import numpy as np
import pytest
from flows import box, flow_system, full_model, rough_state, sector, trajectory
from scipy.integrate import trapezoid

from romflow.flow.outputs import Outputs, output_submesh
from romflow.mesh.probes import locate_probes
from romflow.mesh.shapes import airfoil_mesh

HOT_WALL = {"kind": "no-slip", "temperature_ratio": 1.2}
CASES = {
    "des": lambda: flow_system(
        box(7, 6, 5, distortion=0.15),
        ["farfield", "outlet", "wall-function", "no-slip", "symmetry", "slip"],
        {"dissipation": 0.3},
        model="des",
        reynolds=1e4,
    ),
    "v6, limiter, Sutherland": lambda: flow_system(
        box(6, 6, 6, distortion=0.15),
        ["inlet", "outlet", HOT_WALL, "farfield", "symmetry", "symmetry"],
        {"reconstruction": "v6", "limiter": "van-albada"},
        model="laminar",
        reynolds=50,
        viscosity="sutherland",
    ),
    "triangles": lambda: flow_system(
        box(12, 11, distortion=0.2), ["inlet", "outlet", HOT_WALL, "wall-function"], model="sa", reynolds=1e4
    ),
    "supersonic": lambda: flow_system(
        box(12, 11, distortion=0.2),
        ["inlet", "outlet", "slip", "farfield"],
        {"limiter": "van-albada"},
        model="euler",
        mach=2,
    ),
    "thin curved cells": lambda: flow_system(
        airfoil_mesh(cells=32, radius=3, first_spacing=1e-4),
        {"airfoil": "no-slip", "farfield": "farfield"},
        model="sa",
        reynolds=1e4,
    ),
    "mixed solids, delayed DES, low Mach": lambda: flow_system(
        box(6, 5, 4, distortion=0.1, kind="mixed"),
        ["farfield", "outlet", "wall-function", "symmetry", HOT_WALL, "symmetry"],
        steady=True,
        model="ddes",
        mach=0.3,
        reynolds=1e4,
    ),
    "periodic by a turn": lambda: flow_system(
        sector(9, 50, "mixed"),
        ["periodic", "periodic", HOT_WALL, "farfield"],
        {"limiter": "van-albada"},
        model="sa",
        mach=0.3,
        reynolds=1e4,
        body_force=[0.1, 0.2],
    ),
    "first order": lambda: flow_system(
        box(9, 8, distortion=0.2),
        ["farfield", "wall-function", HOT_WALL, "symmetry"],
        {"reconstruction": "constant"},
        model="laminar",
        reynolds=50,
    ),
}


@pytest.fixture(scope="module", params=CASES)
def system(request):
    return CASES[request.param]()


def directions(system, count):
    return np.random.default_rng(2).standard_normal((system.rows, system.variables, count)) * system.scales[:, None]


def relative_error(found, expected):
    """The worst over the variables, each against its own size."""
    return (np.linalg.norm(found - expected, axis=0) / np.linalg.norm(expected, axis=0)).max()


def test_jacobian_actions_match_central_differences(system):
    state, vectors = rough_state(system, size=0.02), directions(system, 11)
    shifted = [
        [system.rhs(state + sign * 1e-7 * vector, 0.0) for sign in (1, -1)] for vector in np.moveaxis(vectors, 2, 0)
    ]
    expected = np.stack([(ahead - behind) / 2e-7 for ahead, behind in shifted], axis=2)
    assert relative_error(system.jacobian_action(state, 0.0, vectors), expected) < 1e-7
    assert relative_error(system.jacobian_action(state, 0.0, vectors[:, :, :1]), expected[:, :, :1]) < 1e-7


@pytest.mark.parametrize("size", [0.02, 0.0])
@pytest.mark.parametrize("step", [1, 3])
def test_the_transposed_action_is_the_transpose(system, size, step):
    """On the whole mesh and on a sample. At the free stream the limiter and the vorticity are at their kinks."""
    part = system.restrict(np.arange(0, system.rows, step))
    state, vectors = rough_state(system, size=size)[part.nodes], directions(system, 4)[part.nodes]
    products = part.jacobian_action(state, 0.0, vectors)
    weights = np.random.default_rng(3).standard_normal(products.shape[:2]) / (np.abs(products).max(axis=2) + 1e-300)
    found = np.einsum("nv,nvk->k", part.transposed_action(state, 0.0, weights), vectors)
    np.testing.assert_allclose(found, np.einsum("nv,nvk->k", weights, products), atol=1e-10)


def test_the_outputs_gradients_match_central_differences(system):
    probes = locate_probes(system.submesh.mesh, {"p": system.submesh.mesh.points[system.submesh.mesh.cells[9]].mean(0)})
    outputs = Outputs(system.problem, output_submesh(system.problem, system.submesh, probes), probes)
    state, vector = rough_state(system, size=0.02)[outputs.nodes], directions(system, 1)[outputs.nodes, :, 0]
    expected = (outputs.measure(state + 1e-6 * vector) - outputs.measure(state - 1e-6 * vector)) / 2e-6
    np.testing.assert_allclose(np.einsum("onv,nv->o", outputs.gradients(state), vector), expected, rtol=1e-6, atol=1e-9)


def test_single_precision_products_agree_with_double():
    system = CASES["des"]()
    state, vectors = rough_state(system, size=0.02), directions(system, 19)
    single = system.jacobian_on(vectors.astype(np.float32))(state, 0.0)
    assert relative_error(single, system.jacobian_action(state, 0.0, vectors)) < 1e-6


def test_the_action_in_single_precision_agrees_with_double(system):
    state, vector = rough_state(system, size=0.02), directions(system, 1)
    single = system.single_precision_action(state, 0.0)(vector[:, :, 0])
    assert relative_error(single, system.jacobian_action(state, 0.0, vector)[:, :, 0]) < 1e-4


def test_the_preconditioners_matrix_is_the_exact_jacobian_of_the_first_order_scheme():
    system = CASES["first order"]()
    state, vector = rough_state(system), directions(system, 1)
    product = (system.approximate_jacobian(state, 0.0, np.float64) @ vector.ravel()).reshape(vector.shape)
    assert relative_error(product, system.jacobian_action(state, 0.0, vector)) < 1e-13


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_mesh_gives_the_same_rows_as_the_whole_mesh(system, seed):
    state, vectors = rough_state(system, size=0.02), directions(system, 3)
    rows = np.sort(np.random.default_rng(seed).choice(system.rows, 3, replace=False))
    sample = system.restrict(rows)
    assert len(sample.nodes) < system.rows
    for found, whole in (
        (sample.rhs(state[sample.nodes], 0.0), system.rhs(state, 0.0)),
        (
            sample.jacobian_action(state[sample.nodes], 0.0, vectors[sample.nodes]),
            system.jacobian_action(state, 0.0, vectors),
        ),
    ):
        assert (np.abs(found - whole[rows]) / np.abs(whole).max(axis=0)).max() < 1e-14


def test_a_sample_of_every_third_row_covers_all_kinds_of_boundary(system):
    state, rows = rough_state(system, size=0.02), np.arange(0, system.rows, 3)
    sample, whole = system.restrict(rows), system.rhs(state, 0.0)
    assert (np.abs(sample.rhs(state[sample.nodes], 0.0) - whole[rows]) / np.abs(whole).max(axis=0)).max() < 1e-14


def test_negative_pressure_is_flagged_and_located(system):
    state = system.free_stream_state()
    state[17, system.problem.dimension + 1] = -1.0
    assert np.isnan(system.rhs(state, 0.0)).all()
    assert system.defect(state) == f"negative pressure at {system.place(17)}"


def test_walls_and_symmetry_planes_keep_their_values_in_time():
    mesh = box(9, 8, distortion=0.2)
    system = CASES["first order"]()
    state = trajectory(full_model(system, 1e-10), system.free_stream_state(), 0.05, 5)[-1]
    wall, plane = state[mesh.points[:, 1] == 0.0], state[mesh.points[:, 1] == 1.0]
    assert np.abs(wall[:, 1:3]).max() < 1e-10
    assert np.abs(plane[:, 2]).max() < 1e-10
    np.testing.assert_allclose(0.4 * wall[:, 3] / wall[:, 0], 1.2 / (1.4 * 0.5**2), rtol=1e-9)


def test_a_node_on_an_inlet_and_a_no_slip_wall_is_at_rest():
    mesh = box(6, 6)
    system = flow_system(mesh, ["inlet", "outlet", "no-slip", "farfield"], model="laminar", reynolds=50)
    state = trajectory(full_model(system, 1e-10), system.free_stream_state(), 0.05, 5)[-1]
    corner, *above = state[mesh.points[:, 0] == 0.0][np.argsort(mesh.points[mesh.points[:, 0] == 0.0, 1])]
    assert np.abs(corner[1:3]).max() < 1e-10 < 0.1 < np.min(above, axis=0)[1]


def test_forces_and_probes_are_exact_for_a_linear_pressure_and_shear():
    mesh = box(9, 8, distortion=0.2)
    flow = {"model": "laminar", "reynolds": 50, "angle_of_attack": 30, "reference_area": 2.0}
    system = flow_system(mesh, ["farfield", "farfield", "no-slip", "farfield"], **flow)
    (x, y), free = mesh.points.T, 1 / (1.4 * 0.5**2)
    state = np.column_stack([np.ones_like(x), 3 * y, 0 * y, (free + 0.8 * x) / 0.4 + 4.5 * y**2])
    probes = locate_probes(mesh, {"p": [0.37, 0.61]})
    outputs = Outputs(system.problem, output_submesh(system.problem, system.submesh, probes), probes)
    force_x, force_y, (cos, sin) = 3 / 50, -0.4, (np.sqrt(0.75), 0.5)
    expected = [1 + 0.8 * 0.37 / free, force_y * cos - force_x * sin, force_x * cos + force_y * sin]
    # The pressure 0.8 x pushes the wall down. Its moment about x = 0.25 is summed at the nodes, by the trapezoidal
    # rule.
    wall = np.sort(x[y == 0.0])
    expected += [trapezoid(0.8 * wall * (wall - 0.25), wall), force_y * sin, force_x * cos]
    np.testing.assert_allclose(outputs.measure(state[outputs.nodes]), expected, rtol=1e-12)
    table = outputs.surface(state[outputs.nodes])[1]
    np.testing.assert_allclose(
        table[:, 3:7], np.outer(table[:, 0], [1.6, 0, 0, 0]) + np.array([0, 6 / 50, 0, 0]), atol=1e-12
    )
