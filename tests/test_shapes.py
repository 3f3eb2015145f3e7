"""Shapes and boundary values as parameters, from the case file to a prediction."""

import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from commands import CI_CASE, ROOT, history, romflow, summary, table
from flows import SELF, rough_state
from scipy.interpolate import RBFInterpolator

import romflow as api
from romflow.case.loading import load_case
from romflow.flow.system import FlowSystem
from romflow.interrupts import Stop
from romflow.mesh.files import write_mesh
from romflow.mesh.shapes import airfoil_mesh, bump_mesh
from romflow.stages.flow_models import FlowFamily
from romflow.stages.workspace import Workspace
from romflow.store.meshes import load_submesh, save_submesh
from romflow.store.models import OutputMesh, open_model

CASE = """
mesh = "base.su2"
flow = { model = "euler", mach = 0.5, angle_of_attack = 1.0 }
boundaries = { airfoil = "slip", farfield = "farfield" }
probes = { above = [0.4, 0.1] }
time = { scheme = "steady", tolerance = 1e-11 }
"""
CAMBER = 'shapes.camber={mesh="cambered.msh", range=[-1, 1], value=0.3}'
BUMP = 'shapes.bump={marker="airfoil", centre=[0.4, 0.06], radius=0.3, height=0.01, range=[-1, 1], value=-0.6}'
METHODS = ("lspg", "gnat", "ecsw")
TRAINED = [CAMBER, BUMP, f"rom.methods=[{','.join(METHODS)}]", "hyper.attempts=1", "hyper.tolerance=0.5"]
CHANNEL = ['mesh={shape="bump", cells=12}', "probes={}", "parameters.boundaries.outlet.pressure_ratio=[0.96, 1.02]"]


def cambered(points, height=0.02):
    x, y = points.T
    return points + np.outer(height * np.exp(-8 * (x - 0.5) ** 2 - y**2), [0, 1])


def write_case(folder, **options):
    mesh, angle = airfoil_mesh(cells=32, **options), np.radians(2.0)
    nose_up = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    files = {"base.su2": mesh.points, "cambered.msh": cambered(mesh.points), "turned.su2": mesh.points @ nose_up}
    for name, points in files.items():
        write_mesh(replace(mesh, points=points), folder / name)
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    case = write_case(tmp_path_factory.mktemp("shapes"))
    romflow("run", case, "--out", case.parent / "out", set=TRAINED)
    return case


@pytest.fixture
def copy(trained, tmp_path):
    return shutil.copytree(trained.parent, tmp_path / "copy") / "case.toml"


def run(case, name, *options, ranks=None):
    romflow("fom", case, "--out", case.parent / name, set=options, ranks=ranks)
    return case.parent / name / "fom"


def forces(folder):
    return np.array([summary(folder)["outputs"][name]["value"] for name in ("cl", "cd")])


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.long
def test_a_shape_at_value_one_is_a_run_on_its_file(case, ranks):
    probe = cambered(np.array([[0.4, 0.1]]))[0].tolist()
    shaped = run(case, "shaped", 'shapes.camber={mesh="cambered.msh", value=1}', ranks=ranks)
    direct = run(case, "direct", "mesh=cambered.msh", f"probes.above={probe}")
    np.testing.assert_allclose(forces(shaped), forces(direct), rtol=1e-8)
    assert history(shaped)[-1, 1] == pytest.approx(history(direct)[-1, 1], abs=2e-4)
    for column in ("x", "y", "cp"):
        np.testing.assert_allclose(*(table(each / "surface.csv")[column] for each in (shaped, direct)), atol=1e-8)


def test_a_rigid_rotation_is_a_change_of_the_angle_of_attack(case):
    turned, steeper = (
        run(case, "a", 'shapes.pitch={mesh="turned.su2", value=1}'),
        run(case, "b", "flow.angle_of_attack=3"),
    )
    # The probe has turned with the mesh.
    np.testing.assert_allclose(history(turned)[-1, 1:4], history(steeper)[-1, 1:4], rtol=1e-8)


def opened(case, *options):
    workspace = Workspace.open(load_case(case, options), case, case.parent / "out", SELF, Stop())
    family = FlowFamily.of(workspace)
    workspace.output.locks.release()
    return workspace, family


@pytest.fixture(params=["linear", "v6"])
def turbulent(request, tmp_path):
    """With a wall whose offset is a parameter too."""
    options = ["flow.model=sa", "flow.reynolds=1e6", "boundaries.airfoil=wall-function", CAMBER, BUMP]
    options += ["parameters.boundaries.airfoil.delta=[1e-3, 3e-3]", f"space.reconstruction={request.param}"]
    return opened(write_case(tmp_path, first_spacing=1e-4), *options)


def assert_same_rates(ours, theirs):
    assert (np.abs(ours - theirs).max(axis=1) < 1e-9 * np.abs(theirs).max(axis=1)).all()


def test_a_stored_sample_mesh_and_a_workspace_give_the_familys_f_and_the_exact_wall_distance(turbulent, tmp_path):
    (workspace, family), whole = turbulent, turbulent[0].domain.subdomain
    rows = np.flatnonzero(whole.wall_distance > 0.05)[::17]
    with h5py.File(tmp_path / "sample.h5", "w") as file:
        save_submesh(file, whole.extract(rows))
        sample = load_submesh(file)
    sampled = FlowFamily(workspace.case, sample, OutputMesh(sample, workspace.domain.facts.probes), SELF)
    for values in ({"camber": 0.8}, {"camber": 0.8, "airfoil_delta": 1e-3}, {"bump": 1, "mach": 0.6}, {"bump": 1}):
        system, problem = family.at(values), workspace.at(values).problem()
        rates = system.rhs(state := rough_state(system, size=0.01), 0.0)
        assert_same_rates(FlowSystem(problem, whole).rhs(state, 0.0), rates)
        assert_same_rates(sampled.at(values).rhs(state[sample.nodes], 0.0), rates[rows])
        points, wall = system.submesh.mesh.points, whole.mesh.faces[whole.mesh.on_markers(["airfoil"])]
        start, side = points[wall[:, 0]], points[wall[:, 1]] - points[wall[:, 0]]
        shares = np.clip(np.sum((points[:, None] - start) * side, axis=2) / np.sum(side**2, axis=1), 0, 1)
        distance = np.linalg.norm(points[:, None] - start - shares[:, :, None] * side, axis=2).min(axis=1)
        np.testing.assert_allclose(system.submesh.wall_distance, distance + values.get("airfoil_delta", 2.5e-3))


def test_f_has_no_jump_where_the_moved_mesh_would_choose_other_stencils(turbulent):
    """Bisection closes in on the most abrupt changes of f. A smooth one vanishes with its interval."""
    (_, family), values = turbulent, np.linspace(-1, 1, 101)
    state = rough_state(family.at({}), size=0.01)

    def frozen(value):
        return family.at({"camber": value}).rhs(state, 0.0)[:, 0]

    def afresh(value):
        system = family.at({"camber": value})
        return FlowSystem(replace(system.problem, shapes={}), replace(system.submesh, motion=None)).rhs(state, 0)[:, 0]

    def remaining_shares(rates):
        changes = np.abs(np.diff([rates(value) for value in values], axis=0))
        for node in np.argsort(changes.max(axis=0) / (np.median(changes, axis=0) + 1e-6))[-5:]:
            ends = values[changes[:, node].argmax() :][:2]
            for _ in range(16):
                halves = np.abs(np.diff([rates(value)[node] for value in np.linspace(*ends, 3)]))
                ends = np.linspace(*ends, 3)[halves.argmax() :][:2]
            yield halves.max() / changes[:, node].max()

    assert max(remaining_shares(frozen)) < 1e-3
    assert max(remaining_shares(afresh)) > 0.1


def test_central_differences_with_tiny_steps_agree_with_larger_ones(turbulent):
    workspace, family = turbulent
    design, point = workspace.case.design, workspace.case.parameter_values(workspace.case.design.ranges)
    state = rough_state(family.at(point), size=0.01)

    def values_at(values):
        outputs = family.outputs(values)
        return np.append(
            family.at(values).rhs(state, 0.0) / family.at(point).scales, outputs.measure(state[outputs.nodes])
        )

    for name, (low, high) in design.ranges.items():
        fine, coarse = (
            (values_at(point | {name: point[name] + step}) - values_at(point | {name: point[name] - step})) / step
            for step in (1e-6 * (high - low), 1e-5 * (high - low))
        )
        assert np.linalg.norm(fine - coarse) < 1e-4 * np.linalg.norm(coarse)
        np.testing.assert_allclose(fine[-2:], coarse[-2:], rtol=1e-5)


def test_a_bent_symmetry_plane_keeps_its_rows(tmp_path):
    """At value 0 the plane is flat, and at any other it would count as a slip wall."""
    mesh = bump_mesh(cells=12)
    write_mesh(replace(mesh, points=mesh.points + 0.05 * mesh.points[:, [0]] ** 2 * [0, 1, 0]), tmp_path / "bent.su2")
    case = shutil.copy(ROOT / "configs" / "bump.toml", tmp_path / "case.toml")
    _, family = opened(case, *CHANNEL[:2], 'shapes.bend={mesh="bent.su2"}')
    state = rough_state(family.at({}))
    flat, near, far = (family.at({"bend": value}).rhs(state, 0.0) for value in (0.0, 0.01, 0.1))
    assert np.abs(far - flat).max() == pytest.approx(10 * np.abs(near - flat).max(), rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_predicts_a_shape_between_its_points_and_shows_it(trained, method):
    out = trained.parent / "out"
    lifts = [forces(folder / "fom")[0] for folder in (out / "points").iterdir()]
    assert len(lifts) == 9
    assert abs(forces(out / "rom" / method) - forces(out / "fom"))[0] < 0.005 * np.ptp(lifts)
    ours, theirs = (table(out / folder / "surface.csv") for folder in (f"rom/{method}", "fom"))
    assert ours["y"].tolist() == theirs["y"].tolist()


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.long
def test_the_models_file_alone_predicts_any_shape_and_refuses_a_fold(trained, tmp_path, ranks):
    out, model = tmp_path / "out", shutil.copy(trained.parent / "out/train/model/model.h5", tmp_path)
    truth = forces(trained.parent / "out/points/bump=1,camber=-1/fom")
    hidden = trained.parent.rename(trained.parent.with_name("hidden"))
    try:
        romflow("rom", model, "--out", out, set=["shapes.camber.value=-1", "shapes.bump.value=1"], ranks=ranks)
        np.testing.assert_allclose(forces(out / "rom/gnat"), truth, atol=1e-5)
        loaded = api.load_model(model)
        assert loaded.predict(camber=-1, bump=1).outputs["cl"]["value"] == pytest.approx(truth[0], abs=1e-5)
        refusal = romflow("rom", model, "--out", out, set=["shapes.bump.value=60"], ranks=ranks, status=2).stderr
        assert "camber = 0.3, bump = 60 folds the cell at (0." in refusal
        with pytest.warns(UserWarning, match="outside"), pytest.raises(api.InputError, match="folds the cell"):
            loaded.predict(bump=60)
        refusal = romflow("rom", model, "--out", out, set=["shapes.bump.height=0.02"], status=2).stderr
        assert "another shapes.bump.displacement" in refusal
    finally:
        hidden.rename(trained.parent)


def test_exports_and_arrays_lie_on_each_runs_own_shape(copy):
    settings = {"shapes": load_case(copy, TRAINED).given()["shapes"], "hyper": {"attempts": 1, "tolerance": 0.5}}
    case = api.load_case(copy, settings, out=copy.parent / "out")
    assert case.rom("gnat", name="bent", camber=1, bump=0)["parameters"] == {"bump": 0, "camber": 1}
    unmoved = case.points_of("points/bump=0,camber=0/fom")
    np.testing.assert_allclose(case.points_of("rom/bent"), cambered(unmoved), atol=1e-14)
    np.testing.assert_array_equal(case.points, case.points_of("fom"))
    assert np.abs(case.points - unmoved).max() > 0.001
    for verb in ("export", "report"):
        romflow(verb, copy, "--out", case.out, set=TRAINED)
    for name, run in {"fom": "fom", "rom-bent": "rom/bent"}.items():
        with h5py.File(case.out / "export" / f"{name}.h5") as file:
            np.testing.assert_array_equal(file["points"][:, :2], case.points_of(run))


def test_a_changed_file_is_never_reused_and_a_moved_or_missing_one_is_no_change(copy):
    out, path = copy.parent / "out", copy.parent / "cambered.msh"
    assert "setting up" not in romflow("run", copy, "--out", out, set=TRAINED).stdout
    path.unlink()
    romflow("rom", copy, "--out", out, "--method", "gnat", set=TRAINED)
    mesh, before = airfoil_mesh(cells=32), forces(out / "fom")
    write_mesh(replace(mesh, points=cambered(mesh.points, 0.04)), path)
    for method in ("gnat", "lspg"):
        refusal = romflow("rom", copy, "--out", out, "--method", method, set=TRAINED, status=2).stderr
        assert "another shapes.camber.displacement" in refusal
    assert "shapes.camber.displacement changed" in romflow("fom", copy, "--out", out, set=TRAINED).stderr
    assert forces(out / "fom")[0] > before[0] + 0.01


def test_a_case_without_shapes_records_none(case):
    physics = json.loads((run(case, "out") / "record.json").read_text())["inputs"]["physics"]
    assert set(physics) == {"mesh", "flow", "space", "boundaries"}


def test_listed_points_and_greedy_ones_may_be_shapes(copy):
    options = [*TRAINED, "shapes.camber.value=0", "rom.methods=gnat", "parameters.greedy=1"]
    options += ["parameters.points=[{camber=-1, bump=-1}, {camber=1, bump=-1}, {camber=-1, bump=1}]"]
    assert "3 of 3 full runs are stored" in romflow("train", copy, "--out", copy.parent / "out", set=options).stdout
    chosen = summary(copy.parent / "out/greedy/1/choice")["point"]
    assert api.load_model(copy.parent / "out").predict(**chosen).indicator < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["shapes.bump.value=60"], "the shape bump = 60 folds the cell at (0."),
        (["shapes.bump.range=[0, 70]"], "the shape bump = 70 folds the cell at (0."),
        (["parameters.points=[{bump=0}, {bump=80}]"], "the shape bump = 80 folds"),
        (["shapes.bump.range=[1, 0]"], "shapes.bump: range must run from a lower"),
        (["shapes.bump.range=1"], "shapes.bump.range should be a list of two numbers"),
        (["shapes.bump.range=[1, 1.0000001]"], "the range of bump is lost"),
        (["shapes.bump.hieght=1"], "did you mean 'height'"),
        (["shapes.bump.marker=airfiol"], "shapes.bump: 'airfiol' is no marker of the mesh: did you mean 'airfoil'"),
        (["shapes.bump.centre=[3, 3]"], "further than the radius"),
        (["shapes.bump.centre=[1, 0]"], "lies on a sharp edge"),
        (["shapes.bump.radius=0.01", "shapes.bump.centre=[0.45, 0.056]"], "raise the radius"),
        (["shapes.bump.mesh=turned.su2"], "not both"),
        (["shapes.other.value=1"], "shapes.other: give a deformed mesh"),
        (["shapes.other.mesh=gone.su2"], "shapes.other.mesh: there is no file"),
        (["shapes.other.mesh=base.su2"], "moves no node"),
        *(([f"shapes.{name}.mesh=turned.su2"], "that name is taken") for name in ("mach", "dt", "end", "cl")),
        (["shapes.above.mesh=turned.su2"], "a probe has that name"),
        (["shapes.a/b.mesh=turned.su2"], "cannot name a shape"),
        (["boundaries.farfield=outlet", "shapes.farfield_pressure_ratio.mesh=turned.su2"], "that name is taken"),
        (["parameters.points=[{bumb=0}, {bumb=1}]"], "did you mean 'bump'"),
        (["parameters.boundaries.farfeild.mach=[0, 1]"], "did you mean 'farfield'"),
        (["boundaries.farfield=inlet", "parameters.boundaries.farfield.direction=[0, 1]"], "no numeric option"),
        (["boundaries.farfield=inlet", "parameters.boundaries.farfield.mach=[-1, 1]"], "should be greater than 0"),
        (
            [
                *("flow.model=laminar", "flow.reynolds=100", "boundaries.airfoil=no-slip"),
                "parameters.boundaries.airfoil.temperature_ratio=[1, 2]",
            ],
            "boundaries.airfoil.temperature_ratio has a range, and no default",
        ),
    ],
)
def test_a_mistake_is_named_before_any_run(case, options, message):
    for verb in ("check", "train"):
        assert message in romflow(verb, case, "--out", case.parent / "out", set=[BUMP, *options], status=2).stderr
        assert not (case.parent / "out" / ("points" if verb == "train" else "")).exists()


@pytest.mark.long
def test_an_outlets_pressure_is_a_parameter_from_the_command_and_from_python(tmp_path):
    case, chosen = ROOT / "configs" / "bump.toml", "boundaries.outlet.pressure_ratio=0.975"
    romflow("run", case, "--out", tmp_path, set=[*CHANNEL, chosen, "parameters.samples=4", "hyper.attempts=1"])
    lifts = [forces(tmp_path / f"points/outlet_pressure_ratio={ratio}/fom")[0] for ratio in (0.96, 1.02)]
    assert abs(forces(tmp_path / "rom/ecsw") - forces(tmp_path / "fom"))[0] < 0.005 * np.ptp(lifts)
    model = api.load_model(tmp_path)
    assert model.parameters == {"outlet_pressure_ratio": (0.96, 1.02)}
    assert model.predict(outlet_pressure_ratio=1.02).outputs["cl"]["value"] == pytest.approx(lifts[1], abs=1e-6)
    romflow("rom", case, "--out", tmp_path, set=[*CHANNEL, "hyper.attempts=1"])
    assert summary(tmp_path / "rom/ecsw")["parameters"] == {"outlet_pressure_ratio": 1}
    points = "parameters.points=[{boundaries.outlet.pressure_ratio=0.9}, {outlet_pressure_ratio=1}]"
    assert load_case(case, [points]).design.ranges == {"outlet_pressure_ratio": (0.9, 1)}


@pytest.mark.long
def test_the_shipped_case_predicts_inside_its_ranges_without_a_warning(tmp_path):
    options = [
        'mesh={shape="airfoil", cells=48}',
        "hyper.attempts=1",
        "shapes.upper2.value=1",
        "shapes.lower3.value=-1",
    ]
    result = romflow("run", ROOT / "configs" / "airfoil_shapes.toml", "--out", tmp_path, set=options)
    assert "outside" not in result.stderr
    with open_model(tmp_path / "train" / "model" / "model.h5") as file:
        samples, outputs = file.metadata().samples, file.steady().library.outputs[:, 0, :2]
    true, point = forces(tmp_path / "fom"), samples.unit([summary(tmp_path / "rom/dwr")["parameters"]])
    errors = np.abs(forces(tmp_path / "rom/dwr") - true)
    assert errors[0] < 0.05 * np.ptp(outputs[:, 0])
    assert (errors < np.abs(RBFInterpolator(samples.unit(), outputs, kernel="cubic")(point)[0] - true)).all()


@pytest.mark.parametrize("ranks", [None, 3])
@pytest.mark.long
def test_an_unsteady_turbulent_model_follows_a_new_shape_better_than_its_nearest_run(tmp_path, ranks):
    bump = 'shapes.ramp={marker="wall", centre=[-0.3, 0, 0], radius=0.25, height=0.02, range=[0, 1], value=0.3}'
    options = ["startup={}", "time.end=1", "pod.modes=60", "hyper.attempts=1", f"rom.methods=[{','.join(METHODS)}]"]
    romflow("run", CI_CASE, "--out", tmp_path, set=[*options, bump], ranks=ranks)
    truth = history(tmp_path / "fom")[:, 1]
    nearest = np.linalg.norm(history(tmp_path / "points/ramp=0.5/fom")[:, 1] - truth)
    for method in METHODS:
        assert np.linalg.norm(history(tmp_path / "rom" / method)[:, 1] - truth) < 0.5 * nearest
