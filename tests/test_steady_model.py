"""The steady DWR model of a coarse transonic airfoil, against full runs that it has not seen."""

import csv
import pickle
import runpy
import shutil

import h5py
import numpy as np
import pytest
from commands import ROOT, history, romflow, summary, table
from scipy.interpolate import RBFInterpolator

import romflow as api
from romflow.case.loading import load_case
from romflow.rom.steady.approximations import Approximations, Interpolants
from romflow.stages.steady_predictor import SteadyPredictor
from romflow.store.models import open_model
from romflow.store.point_tables import read_points
from romflow.store.segments import read_checkpoint

AIRFOIL = ROOT / "configs" / "airfoil_sweep.toml"
PUBLIC_MESH = ROOT.parent / "shared" / "data" / "su2" / "mesh_NACA0012_inv.su2"
COARSE = ['mesh={shape="airfoil", cells=48}', "parameters.samples=9", "flow.mach=0.66", "flow.angle_of_attack=3.1"]
COARSE += ["hyper.spare_methods=[]"]
POINTS = [{"angle_of_attack": a, "mach": m} for a, m in np.random.default_rng(0).uniform([0, 0.5], [4, 0.7], (8, 2))]
UNITS = (np.array([list(point.values()) for point in POINTS]) - [0, 0.5]) / [4, 0.2]
FORCES = ("cl", "cd")
OUTPUTS = (*FORCES, "cm", "cd_pressure", "cd_friction")


def do(command, out, *options, set=(), **more):
    return romflow(command, AIRFOIL, "--out", out, *options, set=[*COARSE, *set], **more)


def forces(outputs, figure="value"):
    return np.array([outputs[name][figure] for name in FORCES])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("airfoil") / "out"
    (out.parent / "said").write_text(do("run", out).stdout)
    return out


@pytest.fixture
def out(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "out", symlinks=True)


@pytest.fixture(scope="module")
def model(trained):
    return api.load_model(trained)


@pytest.fixture(scope="module")
def runs(trained):
    """The training runs' points in the unit box, and their forces."""
    folders = sorted(trained.glob("points/*/fom"))
    points = [[float(part.split("=")[1]) for part in folder.parent.name.split(",")] for folder in folders]
    return (np.array(points) - [0, 0.5]) / [4, 0.2], np.array([forces(summary(each)["outputs"]) for each in folders])


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    """The full runs' folders at the `POINTS`."""
    out = tmp_path_factory.mktemp("truth")
    for number, point in enumerate(POINTS):
        do("fom", out / str(number), set=[f"flow.{name}={float(value)!r}" for name, value in point.items()])
    return [out / str(number) / "fom" for number in range(len(POINTS))]


def test_it_beats_cubic_interpolation_fourfold_and_its_estimates_cover_its_errors(model, runs, truth):
    true, predictions = np.array([forces(summary(f)["outputs"]) for f in truth]), [model.predict(**p) for p in POINTS]
    errors = np.abs([forces(each.outputs) for each in predictions] - true)
    cubic = np.abs(RBFInterpolator(*runs, kernel="cubic")(UNITS) - true)
    assert (4 * errors.mean(axis=0) < cubic.mean(axis=0)).all()
    estimates = np.array([forces(each.outputs, "error") for each in predictions])
    assert np.mean(estimates >= errors) >= 0.85
    assert (estimates.mean(axis=0) < 10 * errors.mean(axis=0)).all()


def test_it_gives_the_wall_and_the_field_of_the_full_model(model, truth):
    for point, folder in zip(POINTS, truth, strict=True):
        prediction, wall = model.predict(**point), table(folder / "surface.csv")
        np.testing.assert_array_equal([prediction.surface[key] for key in "xy"], [wall["x"], wall["y"]])
        assert np.sqrt(np.mean((prediction.surface["cp"] - wall["cp"]) ** 2)) < 0.02
        state, fields = read_checkpoint(folder).past[0], prediction.fields
        assert np.linalg.norm(fields["state"] - state) < 0.02 * np.linalg.norm(state - state.mean(axis=0))
        kinetic = 0.5 * (state[:, 1:3] ** 2).sum(axis=1) / state[:, 0]
        assert np.sqrt(np.mean((fields["mach"] - np.sqrt(2 * kinetic / (0.56 * (state[:, 3] - kinetic)))) ** 2)) < 2e-3


@pytest.mark.parametrize(("parameter", "width"), [("angle_of_attack", [4.0, 0.0]), ("mach", [0.0, 0.2])])
def test_its_gradients_beat_those_of_cubic_interpolation_fourfold(model, runs, truth, parameter, width):
    true = np.array([forces(summary(folder)["gradients"], parameter) for folder in truth])
    ours = np.array([forces(model.predict(**point).gradients, parameter) for point in POINTS])
    cubic, step = RBFInterpolator(*runs, kernel="cubic"), 1e-6 * np.sign(width)
    theirs = (cubic(UNITS + step) - cubic(UNITS - step)) / (2e-6 * max(width))
    assert (4 * np.abs(ours - true).mean(axis=0) < np.abs(theirs - true).mean(axis=0)).all()


def test_at_a_training_point_it_is_that_run(model, runs):
    prediction = model.predict(mach=0.6, angle_of_attack=4)
    np.testing.assert_allclose(forces(prediction.outputs), runs[1][7], atol=1e-7)
    assert prediction.indicator < 1e-5


def test_train_prints_the_errors_at_left_out_runs_beside_both_interpolations(trained, model, runs):
    """Those of cubic interpolation are found again with SciPy, at the five runs that are no corners."""
    (units, outputs), said = runs, (trained.parent / "said").read_text()
    errors = [
        RBFInterpolator(np.delete(units, k, 0), np.delete(outputs, k, 0), kernel="cubic")(units[[k]])[0] - outputs[k]
        for k in (1, 3, 4, 5, 7)
    ]
    assert model.validation == summary(trained / "train" / "model")["validation"]
    for name, worst in zip(FORCES, np.abs(errors).max(axis=0) / np.ptp(outputs, axis=0), strict=True):
        figures = model.validation[name]["errors"]
        assert list(figures) == ["dwr", "cubic interpolation", "gradient-enhanced interpolation"]
        assert figures["cubic interpolation"]["worst"] == pytest.approx(worst)
        assert all(f"{each['worst']:.3%}" in said for each in figures.values())
        best = min(figures, key=lambda source: figures[source]["median"])
        assert model.validation[name]["answered_by"] == summary(trained / "rom" / "dwr")["answered_by"][name] == best


def test_a_run_that_is_left_out_has_no_part_in_its_prediction(trained):
    path = trained / "train" / "model" / "model.h5"
    family = SteadyPredictor(path, load_case(AIRFOIL, COARSE)).family
    with open_model(path) as file:
        library, samples = file.steady().library, file.metadata().samples

    def predicted():
        point = Approximations(family, Interpolants(samples, library, np.delete(np.arange(9), 4)), samples.values[4])
        return point.outputs(next(iter(point)))

    before = predicted()
    for array in (library.snapshots, library.adjoints, library.jacobians):
        array[4] = np.random.default_rng(0).standard_normal(array[4].shape)
    np.testing.assert_array_equal(predicted(), before)
    assert np.abs(before - library.outputs[4, 0]).max() > 1e-6


def test_an_output_that_interpolation_wins_is_answered_by_it_unless_the_model_shows_it_wrong(out, runs):
    with h5py.File(out / "train" / "model" / "model.h5", "r+") as file:
        file["dwr/validation/errors"][1, :, 1] = 0.0
    assert api.load_model(out).predict(mach=0.55, angle_of_attack=1).answered_by["cd"] == "dwr"
    with h5py.File(out / "train" / "model" / "model.h5", "r+") as file:
        file["dwr/validation/model_factors"][:, 1] = 1e4
    prediction, cubic = (
        api.load_model(out).predict(mach=0.55, angle_of_attack=1),
        RBFInterpolator(*runs, kernel="cubic"),
    )
    assert prediction.answered_by == dict.fromkeys(OUTPUTS, "dwr") | {"cd": "cubic interpolation"}
    assert prediction.outputs["cd"]["value"] == pytest.approx(cubic([[0.25, 0.25]])[0, 1])
    ahead, behind = cubic([[0.25, 0.25 + 1e-6], [0.25, 0.25 - 1e-6]])[:, 1]
    assert prediction.gradients["cd"]["mach"] == pytest.approx((ahead - behind) / (2e-6 * 0.2), rel=1e-5)


@pytest.mark.parametrize("ranks", [None, 2])
def test_the_models_file_alone_gives_the_same_and_the_last_row_is_the_answer(trained, model, tmp_path, ranks):
    romflow("rom", shutil.copy(trained / "train" / "model" / "model.h5", tmp_path), "--out", tmp_path, ranks=ranks)
    for folder in (tmp_path / "rom" / "dwr", trained / "rom" / "dwr"):
        found, expected = summary(folder), model.predict()
        for figure in ("value", "error"):
            np.testing.assert_allclose(forces(found["outputs"], figure), forces(expected.outputs, figure), rtol=1e-6)
        assert found["gradients"]["cl"] == pytest.approx(expected.gradients["cl"])
        np.testing.assert_array_equal(history(folder)[-1, 1:], [found["outputs"][name]["value"] for name in OUTPUTS])
        np.testing.assert_allclose(table(folder / "surface.csv")["cp"], expected.surface["cp"], atol=1e-6)


def test_what_it_cannot_promise_the_full_solver_finishes_and_says_so(out, model):
    true = forces(summary(out / "fom")["outputs"])
    said = do("rom", out, "--name", "exact", set=["rom.accuracy=1.01e-6"]).stdout
    found = summary(out / "rom" / "exact")
    assert "finished by the full solver" in said
    assert found["answered_by"] == dict.fromkeys(OUTPUTS, "full model")
    np.testing.assert_allclose(forces(found["outputs"]), true, atol=1e-7)
    np.testing.assert_array_equal(
        history(out / "rom" / "exact")[-1, 1:], [found["outputs"][name]["value"] for name in OUTPUTS]
    )
    assert found["gradients"]["cd"] == pytest.approx(summary(out / "fom")["gradients"]["cd"], rel=1e-3)
    assert np.abs(forces(model.predict().outputs) - true).max() > 1e-6
    assert model.predict(accuracy=0.1).answered_by == dict.fromkeys(OUTPUTS, "dwr")
    with pytest.warns(UserWarning, match="outside"):
        assert model.predict(accuracy=0.1, mach=0.49).answered_by["cl"] == "full model"


@pytest.mark.parametrize(("limit", "met"), [(12, True), (1, False)])
@pytest.mark.long
def test_training_adds_points_where_the_estimate_is_largest_until_the_accuracy_is_met(out, truth, limit, met):
    options = ["parameters.samples=4", "rom.accuracy=2e-4", f"parameters.greedy={limit}"]
    result = do("train", out, set=options)
    choices = [summary(folder) for folder in sorted(out.glob("greedy/*/choice"), key=lambda f: int(f.parent.name))]
    assert [max(choice["indicators"]) > 2e-4 for choice in choices] == [True] * (len(choices) - 1) + [not met]
    assert summary(out / "pod")["snapshots"] == 3 + len(choices) <= 4 + limit
    assert ("no estimated error is above" in result.stdout, "is still" in result.stderr) == (met, not met)
    model = api.load_model(out)
    assert model.predict(**choices[0]["point"]).indicator < 1e-5
    true = np.array([forces(summary(folder)["outputs"]) for folder in truth])
    spans = np.ptp([forces(summary(folder)["outputs"]) for folder in out.glob("points/*/fom")], axis=0)
    assert np.mean(np.abs([forces(model.predict(**p).outputs) for p in POINTS] - true) <= 2e-4 * spans) >= 0.85
    assert "setting up" not in do("train", out, set=options).stdout


def test_another_reference_area_rescales_the_errors_and_the_gradients_and_computes_nothing(out, trained):
    said = do("run", out, set=["flow.reference_area=4"]).stdout
    assert "setting up" not in said
    assert "adjoints" not in said
    before, prediction = summary(trained / "rom" / "dwr"), api.load_model(out).predict()
    for outputs in (summary(out / "rom" / "dwr")["outputs"], prediction.outputs):
        for figure in ("value", "error"):
            np.testing.assert_allclose(4 * forces(outputs, figure), forces(before["outputs"], figure), rtol=1e-6)
    for run in ("fom", "rom/dwr"):
        assert 4 * summary(out / run)["gradients"]["cd"]["mach"] == pytest.approx(
            summary(trained / run)["gradients"]["cd"]["mach"]
        )


def test_a_default_run_is_also_found_under_its_released_name_until_that_method_runs(out):
    assert summary(out / "rom" / "ecsw") == summary(out / "rom" / "dwr")
    do("export", out)
    assert sorted(path.stem for path in out.glob("export/*.xdmf")) == ["fom", "modes", "rom-dwr"]
    assert "was not trained for 'ecsw'" in do("rom", out, "--method", "ecsw", status=2).stderr
    do("run", out, set=["rom.methods=ecsw"])
    do("rom", out)
    assert [summary(out / "rom" / name)["method"] for name in ("dwr", "ecsw")] == ["dwr", "ecsw"]


def test_a_projection_is_judged_at_left_out_runs_too_and_states_its_errors(out, runs, truth):
    """Its sample follows LSPG closely, while with so few runs its drag is far off."""
    options = ["rom.methods=ecsw", "parameters.samples=4"]
    shutil.rmtree(out / "train")
    said = do("train", out, set=options).stdout
    model, true = api.load_model(out), np.array([forces(summary(folder)["outputs"]) for folder in truth])
    predictions = [model.predict(**point) for point in POINTS]
    errors = np.abs([forces(each.outputs) for each in predictions] - true)
    stated = model.validation["cd"]["errors"]["ecsw"]["worst"]
    assert f"{stated:.3%}" in said
    assert stated >= errors[:, 1].max() / np.ptp(runs[1][[0, 2, 6, 8], 1]) > 10 * model.check["error"]
    assert np.mean([forces(each.outputs, "error") for each in predictions] >= errors) >= 0.85
    do("rom", out, "--method", "lspg", set=options)
    found = summary(out / "rom" / "lspg")["outputs"]
    assert (forces(found, "error") >= np.abs(forces(found) - forces(summary(out / "fom")["outputs"]))).all()
    with pytest.raises(api.InputError, match="only a prediction of the steady method 'dwr' has gradients"):
        _ = predictions[0].gradients


def test_a_prediction_can_be_sent_to_another_process_with_what_it_has_computed(model):
    prediction = model.predict(mach=0.55)
    gradients, copy = prediction.gradients, pickle.loads(pickle.dumps(prediction))
    assert (copy.outputs, copy.gradients) == (prediction.outputs, gradients)


def test_the_report_plots_each_output_over_each_parameter_with_its_error(out, model):
    do("report", out)
    rows = table(out / "report" / "predictions.csv")
    assert 'id="predictions"' in (out / "report" / "report.html").read_text()
    assert set(rows["varied"]) == {"angle_of_attack", "mach"}
    row = rows[rows["varied"] == "mach"][7]
    assert row["angle_of_attack"] == 3.1
    expected = model.predict(mach=row["mach"]).outputs["cd"]
    assert (row["cd"], row["cd_error"]) == pytest.approx((expected["value"], expected["error"]), rel=1e-4)


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.long
def test_a_table_of_points_gives_a_table_of_predictions_and_a_bad_point_spoils_no_other(out, model, tmp_path, ranks):
    (points := tmp_path / "polar.csv").write_text("label,mach,cl\na,0.52,7\nb,-1,8\nc,0.45,9\n")
    result = do("rom", out, "--points", points, ranks=ranks, status=3)
    assert "3/3" in result.stdout
    assert "Line 3 of" in result.stderr
    assert "no column angle_of_attack" in result.stderr
    with (out / "predictions" / "polar.csv").open() as file:
        first, bad, outside = csv.DictReader(file)
    expected = model.predict(mach=0.52).outputs["cl"]
    assert (float(first["cl"]), float(first["cl_error"])) == pytest.approx(
        (expected["value"], expected["error"]), rel=1e-4
    )
    assert (first["label"], first["given_cl"], first["status"]) == ("a", "7", "completed")
    assert (bad["cl"], bad["status"][:19]) == ("", "failed: mach should")
    assert (first["extrapolated"], outside["extrapolated"]) == ("False", "True")


@pytest.mark.parametrize(
    "data",
    [
        b"mach,angle_of_attack\n0.5,-1.25",
        b"\xef\xbb\xbf# a polar\r\n\r\n Mach , Angle of attack,\r\n0.5, -1.25,\r\n,,\r\n",
        b"sep=;\nflow.mach;flow.angle_of_attack\n0,5;-1,25\n",
        "mach\tangle_of_attack\n5e-1\t\N{MINUS SIGN}1.25\n".encode("utf-16"),
    ],
)
def test_points_are_read_as_people_and_spreadsheets_write_them(tmp_path, data):
    (path := tmp_path / "points.csv").write_bytes(data)
    assert [point.values for point in read_points(path, ["angle_of_attack", "mach"])] == [
        {"mach": 0.5, "angle_of_attack": -1.25}
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mach\n", "holds no points"),
        ("0.5,1\n0.6,2\n", "names none of the model's parameters"),
        ("mach,alpha\n0.5,1\n", "did you mean 'angle_of_attack'"),
        ("mach,reynolds\n0.5,1e6\n", "'reynolds' is no parameter"),
        ("mach,Mach\n0.5,1\n", "'mach' twice"),
        ("mach,angle_of_attack\n0.5,1\n0.6\n", "line 3: angle_of_attack should be a number"),
        ("mach\n0,5\n", "line 2: there are more values"),
    ],
)
def test_a_mistake_in_the_points_is_named(tmp_path, text, message):
    (path := tmp_path / "points.csv").write_text(text)
    with pytest.raises(api.InputError, match=message):
        read_points(path, ["angle_of_attack", "mach"])


@pytest.mark.parametrize("ranks", [2])
@pytest.mark.long
def test_training_on_several_ranks_gives_the_same_model(model, tmp_path, ranks):
    do("train", tmp_path, ranks=ranks)
    ours, theirs = api.load_model(tmp_path).predict().outputs, model.predict().outputs
    assert (np.abs(forces(ours) - forces(theirs)) < 0.1 * forces(theirs, "error")).all()


@pytest.mark.long
def test_the_example_lowers_the_full_models_drag_and_keeps_its_lift(tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "optimise_airfoil.py"))
    before, after = map(forces, example["main"](tmp_path, {"mesh": {"shape": "airfoil", "cells": 64}}))
    assert after[0] == pytest.approx(before[0], rel=0.005)
    assert after[1] < 0.8 * before[1]


SMALL = ['mesh={shape="airfoil", cells=32}', "space.limiter=none", "flow.mach=0.55", "hyper.spare_methods=[]"]


@pytest.mark.parametrize(
    ("parameters", "angle"),
    [
        ("{angle_of_attack=[-3, 3]}", 1.9),
        ("{angle_of_attack=[-3, 3], samples=2}", 1.9),
        ("{mach=[0.4, 0.6]}", 0.0),
    ],
)
def test_a_symmetry_of_the_runs_deceives_neither_the_choice_nor_the_estimates(tmp_path, parameters, angle):
    """The lifts lie on a line, the drags are equal, or there is no lift."""
    options = [*SMALL, f"parameters={parameters}", f"flow.angle_of_attack={angle}", "rom.accuracy=0.01"]
    assert "warning" not in romflow("run", AIRFOIL, "--out", tmp_path, set=options).stderr
    found, true = summary(tmp_path / "rom" / "dwr"), forces(summary(tmp_path / "fom")["outputs"])
    assert found["answered_by"] == dict.fromkeys(OUTPUTS, "dwr")
    np.testing.assert_allclose(forces(found["outputs"]), true, atol=2e-5)
    assert (np.abs(forces(found["outputs"]) - true) <= forces(found["outputs"], "error")).all()


@pytest.mark.skipif(not PUBLIC_MESH.exists(), reason="the outside meshes in ../shared/data are absent")
@pytest.mark.long
def test_a_shock_on_a_public_mesh_is_predicted_within_the_stated_error(tmp_path):
    ranges = {"parameters.mach": [0.74, 0.81], "parameters.angle_of_attack": [0.5, 2.5], "hyper.spare_methods": []}
    point = {"flow.mach": 0.7867, "flow.angle_of_attack": 0.785}
    runs = api.load_case(AIRFOIL, {"mesh": PUBLIC_MESH} | ranges | point, out=tmp_path).run()
    ours, true = (runs[name]["outputs"]["cl"] for name in ("dwr", "fom"))
    assert true["value"] == pytest.approx(0.1926, abs=1e-4)
    assert ours["value"] == pytest.approx(0.1926, abs=ours["error"])
    assert abs(ours["value"] - true["value"]) <= ours["error"] < 1e-3
