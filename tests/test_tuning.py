"""Self-tuning: models are judged here on full runs that training has never had."""

import shutil

import numpy as np
import pytest
from commands import CI_CASE, history, romflow, summary, table
from rings import lorenz, on_the_attractor, plateau, wave

import romflow as api

OUTPUTS = {"probe": lambda u: u[17, 0], "half": lambda u: u[:80].mean(), "all": lambda u: 1 + 0 * u.sum()}


def signals(run, outputs=OUTPUTS):
    return {name: np.array([function(state) for state in run.states]) for name, function in outputs.items()}


def worst_error(prediction, full, start):
    later, truth = full.times > start, signals(full)
    misses = {
        name: np.interp(full.times, prediction.history["time"], prediction.history[name]) - truth[name]
        for name in ("probe", "half")
    }
    return max(np.sqrt(np.mean(miss[later] ** 2)) / truth[name][later].std() for name, miss in misses.items())


@pytest.fixture(scope="module")
def full():
    return api.solve(wave(), plateau(), dt=0.002, end=6)


@pytest.fixture(scope="module")
def models():
    return {
        accuracy: api.train_model(wave(), plateau(), dt=0.002, end=3, outputs=OUTPUTS, accuracy=accuracy)
        for accuracy in (0.1, 0.01)
    }


@pytest.mark.parametrize("accuracy", [0.1, 0.01])
@pytest.mark.long
def test_a_periodic_system_is_predicted_to_the_accuracy_and_the_stated_error_holds(models, full, accuracy):
    prediction = models[accuracy].predict(end=6)
    assert models[accuracy].tuning["reached"]
    assert models[accuracy].tuning["outputs"] == ["probe", "half"]
    assert worst_error(prediction, full, 3) <= min(accuracy, 2 * prediction.expected_error)
    assert prediction.expected_error <= accuracy


@pytest.mark.long
def test_a_lower_accuracy_buys_a_larger_step(models):
    assert models[0.1].tuning["dt"] > models[0.01].tuning["dt"] > 0.002


@pytest.mark.long
def test_the_stated_error_grows_with_the_end_and_is_withheld_for_another_step(models):
    model = models[0.1]
    replay, near, far = (model.predict(end=end).expected_error for end in (3, 6, 30))
    assert replay <= near < far
    assert model.predict(dt=0.5 * model.tuning["dt"]).expected_error is None


@pytest.mark.long
def test_a_saved_model_keeps_its_tuning(models, tmp_path):
    models[0.1].save(tmp_path / "model.h5")
    loaded = api.load_model(tmp_path / "model.h5", system=wave(), outputs=OUTPUTS)
    ours, theirs = loaded.predict(end=4), models[0.1].predict(end=4)
    np.testing.assert_array_equal(ours.history["probe"], theirs.history["probe"])
    assert ours.expected_error == theirs.expected_error
    assert api.load_model(tmp_path / "model.h5", system=wave()).predict(end=4).expected_error == theirs.expected_error
    fewer = api.load_model(tmp_path / "model.h5", system=wave(), modes=models[0.1].tuning["modes"] - 1)
    assert fewer.predict(end=1).expected_error is None


def test_a_run_that_is_too_short_is_said_to_be(full):
    with pytest.warns(UserWarning, match="cannot promise an accuracy of 5%.*too short.*longer run"):
        model = api.train_model(wave(), plateau(), dt=0.002, end=0.3, outputs=OUTPUTS, accuracy=0.05)
    prediction = model.predict(end=0.6)
    truth = api.Trajectory(full.times[:301], full.states[:301])
    assert not model.tuning["reached"]
    assert worst_error(prediction, truth, 0.3) <= 2 * prediction.expected_error


@pytest.mark.long
def test_chaos_is_said_to_be_lost_and_its_statistics_are_stated():
    outputs, start = {"first": lambda u: u[0, 0]}, on_the_attractor()
    with pytest.warns(UserWarning, match="signal is lost.*in the spectrum.*chaotic"):
        model = api.train_model(lorenz(), start, dt=0.01, end=45, outputs=outputs, accuracy=0.05, scheme="rk4")
    prediction = model.predict(end=90)
    truth = signals(api.solve(lorenz(), start, dt=0.01, end=90, scheme="rk4"), outputs)["first"]
    assert prediction.expected_error > 1
    assert prediction.followed_until <= 45
    stated, ours = prediction.expected_statistics, prediction.outputs["first"]
    assert abs(ours["rms"] / truth.std() - 1) < max(2 * stated["rms"], stated["spectrum"])


@pytest.mark.long
def test_whole_runs_judge_a_parametric_model():
    options = {"dt": 0.002, "end": 2, "parameters": {"speed": (0.9, 1.1)}, "outputs": OUTPUTS, "accuracy": 0.05}
    model = api.train_model(wave, plateau(), **options)
    prediction = model.predict(speed=0.96)
    assert model.tuning["forecast"]["left_out"] > 0
    true = worst_error(prediction, api.solve(wave(0.96), plateau(), dt=0.002, end=2), 0)
    assert true <= min(0.05, 2 * prediction.expected_error)


def test_runs_that_do_not_repeat_promise_nothing_beyond_their_end():
    options = {"dt": 0.004, "end": 0.3, "parameters": {"speed": (0.9, 1.1)}, "outputs": OUTPUTS, "dimension": 500}
    model = api.train_model(wave, plateau(), accuracy=0.1, clusters=2, **options)
    assert model.tuning["horizon"] == pytest.approx(0.3)
    assert model.predict(speed=0.96).expected_error < 0.1 < 1 < model.predict(speed=0.96, end=0.6).expected_error


@pytest.mark.long
def test_a_parametric_flow_states_its_error_between_the_points_and_none_beyond_its_runs(tmp_path):
    keys = ["rom={accuracy = 0.2}", "pod={modes = 16}", "time.end=1.2", "parameters={mach = [0.55, 0.65], samples = 3}"]
    romflow("run", CI_CASE, "--out", tmp_path, set=[*keys, "flow.mach=0.62"])
    rows = table(tmp_path / "comparison.csv")
    assert {"ecsw", "nearest run", "interpolation"} < set(rows["method"])
    assert rows["worst_error"][1] <= 2 * rows["expected_error"][1] < 1
    assert api.load_model(tmp_path).predict(mach=0.6001, end=3).expected_error > 1


def test_check_counts_the_snapshots_that_tuning_takes():
    assert "at least 24" in romflow("check", CI_CASE, set=["rom.accuracy=0.1", "pod.end=0.2"], status=2).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": None}, "for some outputs"),
        ({"method": "gnat"}, "for the method 'ecsw'"),
        ({"accuracy": 5}, "accuracy"),
        ({"end": 0.02}, "at least 24 snapshots"),
        ({"outputs": {"all": OUTPUTS["all"]}}, "no output moves"),
    ],
)
def test_what_cannot_be_tuned_is_refused(options, message):
    with pytest.raises(api.InputError, match=message):
        api.train_model(wave(), plateau(), **{"dt": 0.002, "end": 0.1, "outputs": OUTPUTS, "accuracy": 0.1} | options)


TUNED = ["rom.accuracy=0.2", "rom.methods=ecsw", "pod={modes = 32}", "pod.end=2.4", "time.end=3.2"]


@pytest.fixture(scope="module")
def flow(tmp_path_factory):
    out = tmp_path_factory.mktemp("tuning") / "out"
    return out, romflow("run", CI_CASE, "--out", out, set=TUNED)


@pytest.fixture
def out(flow, tmp_path):
    return shutil.copytree(flow[0], tmp_path / "out")


def test_a_flows_errors_are_marked_and_set_beside_the_alternatives(flow):
    out, result = flow
    run, trained = summary(out / "rom" / "ecsw"), summary(out / "train" / "model")
    assert list(trained["methods"]) == ["ecsw"]
    assert (run["dt"], run["scheme"], run["modes"]) == tuple(
        trained["tuning"][key] for key in ("dt", "scheme", "modes")
    )
    ours, truth = history(out / "rom" / "ecsw"), history(out / "fom")[121:]
    errors = [
        np.sqrt(np.mean((np.interp(truth[:, 0], ours[:, 0], ours[:, k]) - truth[:, k]) ** 2)) / truth[:, k].std()
        for k in range(1, 4)
    ]
    assert [each["fluctuation"] for each in run["prediction_errors"].values()] == pytest.approx(errors)
    assert max(errors) <= 2 * run["expected_error"]

    rows = table(out / "comparison.csv")
    assert list(rows["method"]) == ["full model", "ecsw", *["full model"] * (run["dt"] > 0.02), "dmd"]
    assert set(rows["kind"][1:]) == {"prediction"}
    assert (rows["fluctuation_error"][1], rows["worst_error"][1]) == pytest.approx((errors[0], max(errors)))
    assert "the basis gives" in result.stdout
    replay = romflow("rom", CI_CASE, "--out", out, "--name", "replay", set=[*TUNED, "rom.end=2.4"])
    assert "in a replay" in replay.stdout
    assert summary(out / "rom" / "replay")["kind"] == "replay"
    # Its last step passes the end by far.
    romflow("rom", CI_CASE, "--out", out, "--name", "replay", "--dt", 0.17, set=[*TUNED, "rom.end=2.4"])
    assert "prediction_errors" not in summary(out / "rom" / "replay")


@pytest.mark.long
def test_training_reads_nothing_beyond_the_end_of_its_snapshots(flow, tmp_path):
    for stage in ("fom", "train"):
        romflow(stage, CI_CASE, "--out", tmp_path, set=[*TUNED[:3], "time.end=2.4"])
    assert summary(tmp_path / "train" / "model")["tuning"] == summary(flow[0] / "train" / "model")["tuning"]


def test_the_file_alone_gives_the_same_prediction_and_it_can_be_continued(out, tmp_path):
    path = shutil.copy(out / "train" / "model" / "model.h5", tmp_path)
    for end in (1.0, 3.2):
        romflow("rom", path, "--out", tmp_path / "alone", set=[f"rom.end={end}"])
    stored, prediction = history(out / "rom" / "ecsw"), api.load_model(path).predict()
    np.testing.assert_allclose(history(tmp_path / "alone" / "rom" / "ecsw"), stored, atol=2e-3)
    np.testing.assert_allclose(prediction.history["front_wall"], stored[:, 1], atol=1e-12)
    assert prediction.expected_error == pytest.approx(summary(out / "rom" / "ecsw")["expected_error"], rel=0.1)


def test_other_settings_than_the_tuned_ones_state_no_error_or_are_refused(out):
    assert "not known" in romflow("rom", CI_CASE, "--out", out, "--dt", 0.013, set=TUNED).stderr
    assert summary(out / "rom" / "ecsw")["expected_error"] is None
    assert (
        "train again"
        in romflow("rom", CI_CASE, "--out", out, set=[*TUNED, "rom.modes=500", "pod.modes=500"], status=2).stderr
    )
    romflow("rom", CI_CASE, "--out", out, set=[*TUNED, "rom.tolerance=0.5"])
    assert summary(out / "rom" / "ecsw")["expected_error"] is None
    assert "another rom.accuracy" in romflow("rom", CI_CASE, "--out", out, set=TUNED[1:]).stderr
    other = romflow("rom", CI_CASE, "--out", out, set=[*TUNED, "rom.accuracy=0.1"], status=2)
    assert "another rom.accuracy" in other.stderr
    assert "not for a tuned model" in romflow("bounds", CI_CASE, "--out", out, set=TUNED, status=2).stderr


@pytest.mark.long
def test_what_the_case_fixes_is_kept_and_other_methods_run_untuned(out):
    keys = [*TUNED, "pod.dimension=6", "rom.dt=0.04", "rom.scheme=sdirk2", "pod.trial_map=rbf", "rom.baselines=false"]
    result = romflow("run", CI_CASE, "--out", out, set=[*keys, 'rom.methods=["ecsw", "lspg"]'])
    trials = summary(out / "train" / "model")["tuning"]["trials"]
    assert {(each["trial_map"], each["modes"], each["scheme"], each["dt"]) for each in trials} == {
        ("rbf", 6, "sdirk2", 0.04)
    }
    assert "lspg runs without it" in result.stderr
    assert summary(out / "rom" / "lspg")["expected_error"] is None
    assert list(table(out / "comparison.csv")["method"]) == ["full model", "ecsw", "lspg"]


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.long
def test_ranks_choose_the_same_settings_and_run_the_same_model(out, flow, ranks):
    romflow("rom", CI_CASE, "--out", out, "--name", "ranks", set=TUNED, ranks=ranks)
    np.testing.assert_allclose(history(out / "rom" / "ranks"), history(out / "rom" / "ecsw"), atol=1e-4)
    shutil.rmtree(out / "train")
    romflow("train", CI_CASE, "--out", out, set=TUNED, ranks=ranks)
    ours, serial = (summary(each / "train" / "model")["tuning"]["trials"][0] for each in (out, flow[0]))
    assert ours == serial | {"error": pytest.approx(serial["error"], rel=0.02)}


@pytest.mark.long
def test_a_tuned_run_is_exported_swept_and_reported(out):
    case = api.load_case(CI_CASE, {"rom.accuracy": 0.2, "pod": {"modes": 32, "end": 2.4}}, out=out)
    ours, truth = case.snapshots("rom/ecsw"), case.snapshots()
    step = int(np.searchsorted(ours.times, 1.0))
    true = truth.states[round(ours.times[step] / 0.02)]
    assert np.linalg.norm(ours.states[step] - true) < 0.2 * np.linalg.norm(true - truth.states.mean(axis=0))
    romflow("export", CI_CASE, "--out", out, "--every", 40, set=TUNED)
    romflow("sweep", CI_CASE, "--out", out, "--methods", "fom,ecsw", "--dt", "0.04", "--jobs", 1, set=TUNED)
    assert list(table(out / "sweep" / "results.csv")["kind"]) == ["prediction"] * 2
    romflow("report", CI_CASE, "--out", out, set=TUNED)
    assert {"dmd", "rom/ecsw", "rom/ecsw-tuned-dt0.04"} <= set(table(out / "report" / "runs.csv")["name"])
    assert len(table(out / "report" / "tuning.csv")) == len(summary(out / "train" / "model")["tuning"]["trials"])
    assert (out / "report" / "overview.png").exists()
