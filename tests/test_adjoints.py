"""Tangents and adjoints against central differences of converged runs."""

import numpy as np
import pytest
from commands import romflow, summary
from flows import flow_system, steady_state
from mpi4py import MPI
from scipy import sparse

from romflow.case.loading import load_case
from romflow.mesh.shapes import airfoil_mesh
from romflow.simd.ilu import fill_pattern
from romflow.solvers.halo import Halo
from romflow.solvers.schwarz import SinglePrecisionSchwarz
from romflow.solvers.steady_jacobian import SteadyJacobian
from romflow.store.segments import read_checkpoint
from romflow.store.steady import load_sensitivities

STEADY = '[time]\nscheme = "steady"\ntolerance = 1e-12\n'
#: Each case, and for each of its parameters the key, the value and the step of the differences.
CASES = {
    "shock and bump": (
        """
        mesh = { shape = "airfoil", cells = 32, radius = 10 }
        flow = { model = "euler", mach = 0.75, angle_of_attack = 1.5, reference_area = 2 }
        boundaries = { airfoil = "slip", farfield = "farfield" }
        probes = { above = [0.4, 0.2] }
        space = { limiter = "van-albada" }
        shapes.hump = { marker = "airfoil", centre = [0.4, 0.058], radius = 0.3, height = 0.01, value = 0.3 }
        """,
        {
            "mach": ("flow.mach", 0.75, 1e-5),
            "angle_of_attack": ("flow.angle_of_attack", 1.5, 1e-4),
            "hump": ("shapes.hump.value", 0.3, 1e-4),
        },
    ),
    "turbulent plate": (
        """
        mesh = { shape = "plate", cells = 16, first_spacing = 1e-4 }
        flow = { model = "sa", mach = 0.3, reynolds = 1e5, viscosity = "sutherland" }
        [boundaries]
        inlet = "inlet"
        outlet = { kind = "outlet", pressure_ratio = 0.999 }
        symmetry = "symmetry"
        wall = { kind = "no-slip", temperature_ratio = 1.1 }
        farfield = "farfield"
        """,
        {
            "reynolds": ("flow.reynolds", 1e5, 10.0),
            "outlet_pressure_ratio": ("boundaries.outlet.pressure_ratio", 0.999, 1e-6),
            "wall_temperature_ratio": ("boundaries.wall.temperature_ratio", 1.1, 1e-4),
        },
    ),
    "wall function in three dimensions": (
        """
        mesh = { shape = "bump", cells = 12 }
        flow = { model = "des", mach = 0.3, reynolds = 1e4, lift_axis = "z" }
        space = { reconstruction = "v6" }
        [boundaries]
        inlet = "inlet"
        outlet = "outlet"
        symmetry = "symmetry"
        walls = "slip"
        bump = "wall-function"
        """,
        {"mach": ("flow.mach", 0.3, 1e-5), "reynolds": ("flow.reynolds", 1e4, 1.0)},
    ),
}


def ends(case, out, key, value, step):
    """The folders of the runs one step ahead and behind."""
    for sign in (1, -1):
        romflow(
            "fom", case, "--out", out / f"{key}{sign}", set=[f"{key}={value + sign * step!r}", "solver.gradients=[]"]
        )
        yield out / f"{key}{sign}" / "fom"


@pytest.fixture(
    scope="module", params=[next(iter(CASES)), *(pytest.param(n, marks=pytest.mark.long) for n in [*CASES][1:])]
)
def differences(request, tmp_path_factory):
    """The case's file, its parameters, and for each the differences of the outputs and of the state."""
    out, (text, parameters) = tmp_path_factory.mktemp("differences"), CASES[request.param]
    (case := out / "case.toml").write_text(text + STEADY)
    found = {}
    for name, (key, value, step) in parameters.items():
        ahead, behind = ends(case, out, key, value, step)
        outputs = {
            output: (row["value"] - summary(behind)["outputs"][output]["value"]) / (2 * step)
            for output, row in summary(ahead)["outputs"].items()
        }
        found[name] = outputs, (read_checkpoint(ahead).past[0] - read_checkpoint(behind).past[0]) / (2 * step)
    return case, parameters, found


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_full_model_reports_the_gradients_of_converged_runs(differences, ranks, tmp_path):
    case, parameters, found = differences
    said = romflow("fom", case, "--out", tmp_path, set=[f"solver.gradients=[{','.join(parameters)}]"], ranks=ranks)
    assert "gradient of cd: " in said.stdout
    for output, row in summary(tmp_path / "fom")["gradients"].items():
        assert row == pytest.approx({name: found[name][0][output] for name in parameters}, rel=1e-3)


@pytest.mark.parametrize("ranks", [None, 3])
def test_a_training_points_tangents_are_the_derivatives_of_converged_states(differences, ranks, tmp_path):
    case, parameters, found = differences
    if "wall-function" in case.read_text():
        # Its default delta follows the Reynolds number, which training refuses.
        parameters = {"mach": parameters["mach"]}
    points = [", ".join(f"{name} = {value * k!r}" for name, (_, value, _) in parameters.items()) for k in (1, 1.1)]
    options = [f"parameters.points=[{{{points[0]}}}, {{{points[1]}}}]"]
    assert load_case(case, options).rom.methods == ("dwr",)
    romflow("train", case, "--out", tmp_path, "--task", 0, set=options, ranks=ranks)
    (path,) = tmp_path.glob("points/*/sensitivities/sensitivities.h5")
    for name, tangent in zip(sorted(parameters), load_sensitivities(path)[0], strict=True):
        expected = found[name][1]
        assert (np.linalg.norm(tangent - expected, axis=0) < 1e-3 * np.linalg.norm(expected, axis=0)).all(), name


def test_gradients_are_asked_for_by_name_and_only_of_a_steady_run(tmp_path):
    (case := tmp_path / "case.toml").write_text(CASES["shock and bump"][0] + STEADY)
    for options, message in [
        (["solver.gradients=mahc"], "did you mean 'mach'"),
        (["solver.gradients=reynolds"], "flow.reynolds has no value"),
        (["solver.gradients=mach", "time={dt=0.1, end=1}"], "only a steady run"),
    ]:
        assert message in romflow("fom", case, "--out", tmp_path / "out", set=options, status=2).stderr


def test_the_fill_of_the_factors_is_that_of_gaussian_elimination_by_levels():
    line = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (7, 7))
    matrix = sparse.kronsum(line, line).toarray()
    levels = np.where(matrix, 0.0, np.inf)
    for p in range(len(levels)):
        rest = slice(p + 1, None)
        levels[rest, rest] = np.minimum(levels[rest, rest], levels[rest, p, None] + levels[p, rest] + 1)
    for level in (0, 1, 3):
        growth = 1.001 * np.count_nonzero(levels <= level) / np.count_nonzero(matrix)
        added = fill_pattern(np.array(matrix.nonzero()), len(matrix), growth)
        assert set(map(tuple, added.T)) == set(zip(*np.nonzero((levels > 0) & (levels <= level)), strict=True))


@pytest.mark.long
def test_steady_solves_go_over_to_ilu_without_fill_where_the_fill_is_unstable(monkeypatch):
    """Here the factors with fill are spoilt on purpose, by huge factors on the rows of what they solve."""
    sound = SinglePrecisionSchwarz.apply

    def spoilt(self, pc, vector, out):
        sound(self, pc, vector, out)
        if self._fill > 1.0:
            out.array[:] *= np.geomspace(1.0, 1e8, out.array.size) * (-1.0) ** np.arange(out.array.size)

    system = flow_system(
        airfoil_mesh("0012", 48), {"airfoil": "slip", "farfield": "farfield"}, steady=True, model="euler"
    )
    expected = steady_state(system)
    monkeypatch.setattr(SinglePrecisionSchwarz, "apply", spoilt)
    np.testing.assert_allclose(steady_state(system), expected, atol=1e-6)
    vector = np.random.default_rng(0).normal(size=expected.shape)
    product = system.jacobian_action(expected, 0.0, vector[:, :, None])[:, :, 0]
    jacobian = SteadyJacobian(system, Halo(system, MPI.COMM_SELF), MPI.COMM_SELF, expected, False)
    np.testing.assert_allclose(jacobian.solve(product, 1e-10).update, vector, atol=1e-5)
