"""What a release stored, every later one opens. tests/stored has one small run of each format version.

Never replace an archive there. A new format version adds one, made as its README.txt says.

format-1-stages.zip has every kind of output folder of release 0.1.0, and what that release gave when it went on from
them. That release's Galerkin projection with a wall function binds only its stored runs, so no new one is compared.
"""

import csv
import json
import runpy
import shutil
import tarfile
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from commands import ROOT, history, romflow, summary, table

import romflow as api
from romflow.store.files import FORMAT_VERSION


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / f"format-{request.param}.zip", tmp_path)
    return tmp_path


def test_its_stages_are_reused_exported_and_reported(stored):
    case, out = stored / "unsteady.toml", stored / "unsteady"
    for command in ("fom", "pod", "rom"):
        assert "setting up" not in romflow(command, case, "--out", out).stdout
    assert romflow("export", case, "--out", out).stdout.count("frames") == 4
    romflow("report", case, "--out", out)
    assert not (out / "superseded").exists()


def test_its_run_goes_on_and_its_basis_and_model_still_follow_it(stored):
    case, out = stored / "unsteady.toml", stored / "unsteady"
    before = history(out / "fom")
    for method in ("lspg", "collocation", "gnat", "ecsw"):
        romflow("rom", case, "--out", out, "--method", method, "--name", f"new {method}")
        np.testing.assert_allclose(ours := history(out / "rom" / f"new {method}"), before, rtol=0.02, atol=0.01)
        # The probe's fluctuation error is within the default of hyper.tolerance.
        assert np.linalg.norm(ours[:, 1] - before[:, 1]) < 0.1 * np.linalg.norm(before[:, 1] - before[:, 1].mean())
    assert "resuming after step 8" in romflow("fom", case, "--out", out, set=["time.end=0.2"]).stdout
    np.testing.assert_array_equal(history(out / "fom")[:9], before)


def test_its_parametric_model_predicts_as_it_did(stored):
    (old,) = map(summary, stored.glob("steady/rom/*"))
    new = api.load_model(stored / "steady").predict(**old["parameters"])
    assert new.outputs["cl"]["value"] == pytest.approx(old["outputs"]["cl"]["value"], rel=1e-3)


@pytest.mark.parametrize("stored", range(2, FORMAT_VERSION + 1), indirect=True)
def test_its_steady_model_with_a_shape_states_the_same_errors_and_its_adjoints_are_reused(stored):
    case, out = stored / "steady.toml", stored / "steady"
    old, new = summary(out / "rom" / "dwr"), api.load_model(out).predict()
    assert_close(
        {"outputs": new.outputs, "gradients": new.gradients},
        {k: old[k] for k in ("outputs", "gradients")},
        tolerance=0.01,
    )
    said = romflow("train", case, "--out", out).stdout
    assert (said.count("2 adjoints and 3 tangents"), (out / "superseded").exists()) == (3, False)


@pytest.mark.parametrize("stored", range(2, FORMAT_VERSION + 1), indirect=True)
def test_its_model_of_an_ode_follows_the_exact_decay(stored):
    decay = runpy.run_path(str(stored / "decay.py"))
    model = api.load_model(stored / "decay.h5", system=decay["system"], outputs=decay["OUTPUTS"])
    assert model.predict(rate=1.3).history["mean"][-1] == pytest.approx(np.exp(-1.3 * decay["RATES"]).mean(), rel=0.01)


# The cases' solvers converge far beyond this, which leaves room for another processor's rounding.
TIGHT = 1e-6
# A training run and its check have the default tolerance, and a steady history holds unconverged iterates.
LOOSE = 1e-4
FINISHED = ("airfoil", "cavity", "bump", "family", "channel")
WITHOUT_GALERKIN = "run --set rom.methods=[lspg,gnat,ecsw]"


class Folder:
    """A copy of one of the release's output folders, with its case and what the release gave for it."""

    def __init__(self, archive, name, place):
        self.case, self.out = archive / f"{name.split('-')[0]}.toml", shutil.copytree(archive / name, place / name)
        self.released = json.loads((archive / "released.json").read_text())[name]

    def do(self, commands, status=0):
        """Run commands that are separated by semicolons, and return all that they say."""
        results = [
            romflow(verb, self.case, "--out", self.out, *options, status=status)
            for verb, *options in map(str.split, commands.split(";"))
        ]
        return "".join(result.stdout + result.stderr for result in results)

    def files(self, *patterns):
        """The content of each file, and when it was written."""
        found = {path.relative_to(self.out): path for pattern in patterns for path in self.out.rglob(pattern)}
        return {
            name: (path.stat().st_mtime_ns, path.read_bytes())
            for name, path in found.items()
            if name.parts[0] != "superseded"
        }

    def goes_on_as_released(self, commands):
        """They write the same runs with the same results, set aside the same stages, and change no other HDF5 file."""
        released, histories, kept = self.released["after"][commands], self.files("history.csv"), self.files("*.h5")
        # A basis of other settings is a new one, and would take today's inner product.
        new_basis = self.case.stem == "cavity" and ("pod.modes" in commands or not (self.out / "pod").exists())
        said = self.do(";".join(each + " --set pod.scaling=variable" * new_basis for each in commands.split(";")))
        written = {
            name.parent.as_posix() for name, file in self.files("history.csv").items() if file != histories.get(name)
        }
        assert written == released["runs"].keys()
        trains = any(run.startswith("train/") for run in written)
        for run, result in released["runs"].items():
            assert_run(self.out / run, result, LOOSE if trains or "residual" in result["history"] else TIGHT)
        assert sorted(path.name.rsplit("-", 1)[0] for path in self.out.glob("superseded/*")) == released["superseded"]
        now = self.files("*.h5")
        changed = {name for name in kept if now.get(name) != kept[name] and name.stem not in ("attempts", "trial")}
        assert {"-".join(name.parent.parts).removesuffix("-segments") for name in changed} == set(
            released["superseded"]
        )
        return said


def assert_close(found, released, where="", tolerance=TIGHT):
    """Tables may have gained keys."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_close(found[key], value, f"{where}/{key}", tolerance)
    elif isinstance(released, float | list):
        assert found == pytest.approx(released, rel=tolerance, abs=tolerance / 100, nan_ok=True), where
    else:
        assert found == released, where


def assert_run(folder, released, tolerance=TIGHT):
    """For a run that is newly computed. The release took its indicator's residual from before the last update."""
    entries = {key: value for key, value in released["summary"].items() if key != "indicator"}
    assert_close(summary(folder), entries, folder, tolerance)
    assert_close(table(folder / "history.csv"), released["history"], folder, tolerance)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    place = tmp_path_factory.mktemp("stages")
    shutil.unpack_archive(ROOT / "tests" / "stored" / "format-1-stages.zip", place)
    with tarfile.open(place / "folders.tar.xz") as folders:
        folders.extraction_filter = getattr(tarfile, "data_filter", None)
        folders.extractall(place)
    return place


@pytest.fixture
def old(archive, name, tmp_path):
    return Folder(archive, name, tmp_path)


@pytest.mark.parametrize(
    ("name", "commands", "status"),
    [
        *((name, "run", 0) for name in FINISHED),
        ("airfoil-short", "run --set time.max_iterations=4", 3),
        ("cavity", "fom; pod; train; rom", 0),
        ("cavity", "rom --method lspg --dt auto --name auto", 0),
        ("cavity", "rom --method lspg --set rom.conservative=true --name kept", 0),
        ("cavity", "sweep --jobs 1", 0),
        ("cavity", "sweep --jobs 1 --methods fom,lspg --dt 0.04 --set rom.scheme=theta", 0),
        ("cavity", "bounds --method lspg --scheme bdf1 --dt 1e-4 --set rom.end=3e-4", 0),
        ("cavity", "bounds --method galerkin --lipschitz 10 --set rom.end=0.06", 0),
    ],
)
def test_a_command_of_the_release_recomputes_nothing(old, commands, status):
    results = ("*.h5", "history.csv", "surface.csv", "bounds.csv")
    before, summaries = old.files(*results), old.files("summary.json")
    said = old.do(commands, status)
    after = old.files(*results)
    assert [name for name in before | after if before.get(name) != after.get(name)] == []
    assert not (old.out / "superseded").exists()
    # Galerkin's weights on a wall function are corrected, and its stored runs say that they keep the old ones.
    # So does a basis in the inner product of that time, and a run in its discretisation.
    kept = ("pod.scaling was 'variable'", "space.revision was 1")
    warnings = [line for line in said.splitlines() if "warning" in line and not any(each in line for each in kept)]
    assert [line for line in warnings if "when Galerkin gave" not in line] == []
    assert ("A new run would differ" in "".join(warnings)) == ("galerkin: reusing" in said and old.out.name == "cavity")
    for name, (_, text) in summaries.items():
        released, now = json.loads(text), summary(old.out / name.parent)
        for key in released.keys() & {"status", "steps", "seconds", "solve_seconds", "outputs", "errors", "indicator"}:
            assert_close(now[key], released[key], name)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(("cavity", method) for method in ("collocation", "gnat", "ecsw")),
        *((name, method) for name in ("bump", "family") for method in ("gnat", "ecsw")),
        *(("channel", method) for method in ("collocation", "gnat")),
    ],
)
def test_a_model_predicts_as_released_by_the_command_from_its_file_alone_and_from_python(old, method, tmp_path):
    released = old.released["predictions"][method]
    point = [f"{'rom' if key in ('dt', 'end') else 'flow'}.{key}={value}" for key, value in released["point"].items()]
    romflow("rom", old.case, "--out", old.out, "--method", method, "--name", "new", set=point)
    assert_run(old.out / "rom" / "new", released)

    alone = shutil.copy(old.out / "train" / "model" / "model.h5", tmp_path)
    romflow("rom", alone, "--out", tmp_path / "alone", "--method", method, set=point)
    assert_run(tmp_path / "alone" / "rom" / method, released)

    for path in (old.out, alone):
        prediction = api.load_model(path, method).predict(**released["point"])
        assert_close(prediction.outputs, released["summary"]["outputs"])
        assert_close(prediction.indicator, summary(old.out / "rom" / "new")["indicator"])
        assert_close(prediction.history, released["history"])
        assert prediction.extrapolated == released["extrapolated"]


@pytest.mark.parametrize("name", [*FINISHED, "cavity-in-fom", "cavity-in-galerkin"])
def test_an_export_has_every_series_and_field_as_released(old):
    old.do("export")
    for series, released in old.released["export"].items():
        frames = ElementTree.parse(old.out / "export" / f"{series}.xdmf").findall("Domain/Grid/Grid")
        assert len(frames) == released["frames"]
        norms = {}
        for field in frames[-1].iter("Attribute"):
            file_name, dataset = field.findtext("DataItem").split(":")
            with h5py.File(old.out / "export" / file_name) as file:
                norms[field.get("Name")] = np.linalg.norm(file[dataset][()].astype(float))
        assert_close(norms, released["last_norms"], series)


def figures(row):
    return {key: float(text) if text.lstrip("-")[:1].isdigit() else text for key, text in row.items()}


@pytest.mark.parametrize("name", [*FINISHED, "cavity-in-fom"])
@pytest.mark.long
def test_a_report_has_every_section_and_run_as_released(old):
    released = old.released["report"]
    assert "left out" not in old.do("report")
    assert [name for name in released["files"] if not (old.out / "report" / name).exists()] == []
    with (old.out / "report" / "runs.csv").open() as file:
        runs = {row["name"]: figures(row) for row in csv.DictReader(file)}
    assert_close(runs, {name: figures(row) for name, row in released["runs"].items()})


@pytest.mark.parametrize(
    ("name", "commands", "run", "step"),
    [
        ("airfoil-in-fom", "run", "fom", 3),
        ("cavity-in-transient", WITHOUT_GALERKIN, "startup/transient", 2),
        ("cavity-in-fom", WITHOUT_GALERKIN, "fom", 5),
        ("cavity-in-training", WITHOUT_GALERKIN, "train/run", 5),
        ("cavity-in-galerkin", "run", "rom/galerkin", 5),
        ("cavity-in-lspg", "run", "rom/lspg", 5),
        ("cavity-in-ecsw", "run", "rom/ecsw", 5),
        ("channel-in-fom", "run", "fom", 4),
    ],
)
def test_an_interrupted_run_resumes_at_its_step_and_ends_as_released(old, commands, run, step):
    assert summary(old.out / run)["status"] == "interrupted"
    assert f"{run}: resuming after step {step}\n" in old.goes_on_as_released(commands)


@pytest.mark.parametrize("name", ["cavity-between-attempts"])
def test_an_interrupted_training_makes_only_its_remaining_attempt(old):
    commands = "run --set rom.methods=[gnat,ecsw] --set hyper.tolerance=1e-6 --set hyper.attempts=2"
    said, released = old.goes_on_as_released(commands), old.released["after"][commands]["attempts"]
    for found, attempt in zip(summary(old.out / "train" / "model")["attempts"], released, strict=True):
        assert_close(found, attempt, tolerance=LOOSE)
    announced = [f"{attempt['method']} on {attempt['sample_nodes']} sample nodes" in said for attempt in released]
    assert announced == [False, False, True, True]
    assert not (old.out / "train" / "model" / "attempts.h5").exists()


@pytest.mark.parametrize(
    ("name", "commands", "step"),
    [
        ("airfoil-short", "run", 4),
        ("cavity", "fom --set time.end=0.32", 12),
        *(
            ("cavity", f"rom --method {method} --set rom.end=0.32", 12)
            for method in ("galerkin", "lspg", "collocation", "gnat", "ecsw")
        ),
        ("family", "rom --set rom.end=0.14", 5),
        ("channel", "fom --set time.end=0.6", 8),
        ("channel", "rom --method galerkin --set rom.end=0.6", 8),
    ],
)
def test_a_later_end_continues_a_run_as_released(old, commands, step):
    assert f"resuming after step {step}\n" in old.goes_on_as_released(commands)


@pytest.mark.parametrize(
    ("name", "commands"),
    [
        ("cavity", "rom --method lspg --scheme sdirk2 --dt 0.03 --set rom.modes=3 --name new"),
        ("cavity", "rom --method collocation --scheme theta --dt 0.01 --name new"),
        ("cavity", "sweep --jobs 1 --methods fom,ecsw --dt 0.02,0.06"),
        ("cavity", "pod --set pod.modes=8; rom --method lspg --set pod.modes=8 --name new"),
        ("cavity", "train --set hyper.sample_nodes=15; rom --method gnat --set hyper.sample_nodes=15 --name new"),
        ("bump", "rom --method lspg --set flow.mach=0.52 --name new"),
        ("bump", "run --set parameters.greedy=2"),
        ("family", "rom --method lspg --set flow.mach=0.56 --set flow.reynolds=1e5 --name new"),
        (
            "family",
            "run --set parameters.points=[{mach=0.5,reynolds=5e4},{mach=0.6,reynolds=8e4},{mach=0.55,reynolds=2e5},"
            "{mach=0.52,reynolds=1e5}]",
        ),
        ("channel", "rom --method lspg --dt 0.04 --name new"),
        ("channel", "rom --method galerkin --dt 0.04 --name new"),
        ("channel", "train --set hyper.dt=0.1; rom --set hyper.dt=0.1 --name new"),
    ],
)
def test_new_stages_build_on_old_ones_as_released(old, commands):
    assert "resuming" not in old.goes_on_as_released(commands)
