"""What is kept of a stored run when the case, or a release's defaults, change."""

import json
import shutil

import numpy as np
import pytest
from commands import CI_CASE, ROOT, history, romflow, summary, table

import romflow as api
from romflow.case.defaults import BASELINE
from romflow.case.schema import Case, table_schemas
from romflow.flow import settings as flow_settings
from romflow.flow.settings import Space

SHORT = ["time.end=0.4", "time.tolerance=1e-9", "startup.transient=0.1", "pod.modes=6", "rom.methods=[lspg, ecsw]"]
SHORT += ["hyper.sample_nodes=60", "hyper.spare_methods=[]"]
PROBE = "probes.back_wall=[1.0, -0.111, 0.005]"
AIRFOIL, COARSE = ROOT / "configs" / "airfoil.toml", ['mesh={shape="airfoil", cells=24}', "flow.mach=0.5"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    out = tmp_path_factory.mktemp("records") / "out"
    romflow("run", CI_CASE, "--out", out, set=SHORT)
    return out


@pytest.fixture(scope="module")
def probed(tmp_path_factory):
    """A longer run that had the second probe from its start."""
    out = tmp_path_factory.mktemp("probed") / "out"
    romflow("fom", CI_CASE, "--out", out, set=[*SHORT, PROBE, "time.end=0.6"])
    return history(out / "fom")


@pytest.fixture
def out(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "out")


def segments(out):
    return {path: path.stat().st_mtime_ns for path in out.rglob("segments/*.h5")}


def test_a_new_reference_area_rescales_the_forces_of_every_run(stored, out):
    before = segments(out)
    result = romflow("run", CI_CASE, "--out", out, set=[*SHORT, "flow.reference_area=0.04"])
    assert (segments(out), result.stderr, (out / "superseded").exists()) == (before, "", False)
    for run in ("startup/transient", "fom", "rom/lspg", "rom/ecsw"):
        np.testing.assert_allclose(history(out / run), history(stored / run) * [1, 1, *[0.25] * 5], rtol=1e-15)
    for run in ("fom", "rom/ecsw"):
        assert summary(out / run)["outputs"]["cd"]["mean"] == pytest.approx(history(out / run)[:, 3].mean())
    assert summary(out / "rom/ecsw")["errors"]["cd"] == pytest.approx(summary(stored / "rom/ecsw")["errors"]["cd"])


def test_a_reduced_run_with_another_area_is_compared_with_the_full_run_in_that_area(stored, out):
    romflow("rom", CI_CASE, "--out", out, "--method", "ecsw", "--name", "new", set=[*SHORT, "flow.reference_area=1"])
    assert summary(out / "rom/new")["errors"]["cl"] == pytest.approx(summary(stored / "rom/ecsw")["errors"]["cl"])


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.long
def test_a_new_probe_is_read_from_the_snapshots_and_the_run_goes_on_with_it(out, probed, ranks):
    before = segments(out)
    result = romflow("run", CI_CASE, "--out", out, set=[*SHORT, PROBE], ranks=ranks)
    assert "fom: back_wall was not recorded, so it is read from its 21 snapshots" in result.stderr
    assert segments(out) == before
    assert summary(out / "fom")["from_snapshots"] == ["back_wall"]
    np.testing.assert_allclose(history(out / "fom"), probed[:21], atol=1e-12, rtol=0)
    romflow("rom", CI_CASE, "--out", out, "--method", "ecsw", "--name", "new", set=[*SHORT, PROBE])
    np.testing.assert_allclose(history(out / "rom/ecsw"), history(out / "rom/new"), atol=1e-6, rtol=0)
    assert (
        "fom: resuming after step 20"
        in romflow("fom", CI_CASE, "--out", out, set=[*SHORT, PROBE, "time.end=0.6"]).stdout
    )
    np.testing.assert_allclose(history(out / "fom"), probed, atol=1e-8, rtol=0)


def test_between_sparse_snapshots_it_is_interpolated_and_a_dropped_probe_comes_back_exactly(out, probed):
    sparse = [*SHORT, "snapshots.every=3"]
    romflow("fom", CI_CASE, "--out", out, set=sparse)
    romflow("fom", CI_CASE, "--out", out, set=[*sparse, "probes={}", PROBE])
    found, truth = table(out / "fom" / "history.csv")["back_wall"], probed[:21, 2]
    np.testing.assert_allclose(found[[*range(0, 21, 3), 20]], truth[[*range(0, 21, 3), 20]], atol=1e-12, rtol=0)
    assert np.abs(found - truth).max() < np.abs(np.interp(range(21), range(0, 21, 3), truth[::3]) - truth)[:19].max()
    assert romflow("fom", CI_CASE, "--out", out, set=sparse).stderr == ""
    np.testing.assert_allclose(history(out / "fom"), np.delete(probed[:21], 2, axis=1), atol=1e-12, rtol=0)


def test_without_snapshots_a_new_probe_repeats_the_run_but_never_its_start_up(out, probed):
    romflow("fom", CI_CASE, "--out", out, set=[*SHORT, "snapshots.every=0"])
    before = segments(out / "startup")
    assert "no snapshots" in romflow("fom", CI_CASE, "--out", out, set=[*SHORT, "snapshots.every=0", PROBE]).stderr
    assert segments(out / "startup") == before
    np.testing.assert_allclose(history(out / "fom"), probed[:21], atol=1e-12, rtol=0)


def test_a_converged_steady_run_stays_under_a_lower_limit_and_gives_a_new_probe(tmp_path):
    probe = "probes.wake=[1.2, 0.0]"
    romflow("fom", AIRFOIL, "--out", tmp_path / "probed", set=[*COARSE, probe])
    romflow("fom", AIRFOIL, "--out", out := tmp_path / "out", set=COARSE)
    before = segments(out), summary(out / "fom")
    assert "reusing" in romflow("fom", AIRFOIL, "--out", out, set=[*COARSE, "time.max_iterations=3"]).stdout
    assert (segments(out), summary(out / "fom")) == before
    assert "its last state" in romflow("fom", AIRFOIL, "--out", out, set=[*COARSE, probe]).stderr
    np.testing.assert_allclose(history(out / "fom")[-1], history(tmp_path / "probed" / "fom")[-1], rtol=1e-12)
    assert not (out / "superseded").exists()


def test_a_record_holds_every_key_with_the_value_that_it_had(stored):
    record = json.loads((stored / "fom" / "record.json").read_text())
    assert record["inputs"]["physics"]["space"] == {
        "reconstruction": "linear",
        "limiter": "none",
        "dissipation": 0.3,
        "low_mach": None,
        "split": False,
        "revision": 2,
    }
    assert (record["case"]["time"]["max_iterations"], record["case"]["hyper"]["attempts"]) == (50, 3)
    assert "limiter" not in record["given"]["space"]


@pytest.mark.parametrize("name", BASELINE)
def test_every_optional_key_has_its_value_for_records_that_are_older(name):
    fields = table_schemas()[name].model_fields
    assert set(BASELINE[name]) == {key for key, field in fields.items() if not field.is_required()}


@pytest.fixture
def later_release(monkeypatch):
    """A function that changes one default, as a later release would."""
    changed = []

    def change(section, key, value):
        monkeypatch.setattr(section.model_fields[key], "default", value)
        section.model_rebuild(force=True)
        for field in Case.model_fields.values():
            if isinstance(field.default, section):
                monkeypatch.setattr(field, "default", section())
        Case.model_rebuild(force=True)
        changed.append(section)

    yield change
    monkeypatch.undo()
    for section in (*changed, Case):
        section.model_rebuild(force=True)


def test_a_stored_run_keeps_its_discretisation_when_it_is_resumed_or_reduced(stored, out, probed, later_release):
    later_release(Space, "limiter", "van-albada")
    later_release(table_schemas()["pod"], "scaling", "none")
    result = romflow("rom", CI_CASE, "--out", out, "--name", "later", set=SHORT)
    assert "default of space.limiter was 'none', and keeps that. A new run would differ" in result.stderr
    assert "default of pod.scaling was 'energy'" in result.stderr
    np.testing.assert_array_equal(history(out / "rom/later"), history(stored / "rom/lspg"))
    romflow("run", CI_CASE, "--out", out, set=SHORT)
    romflow("fom", CI_CASE, "--out", out, set=[*SHORT, "time.end=0.6"])
    np.testing.assert_allclose(history(out / "fom"), np.delete(probed, 2, axis=1), atol=1e-8, rtol=0)
    np.testing.assert_allclose(
        api.load_model(out).predict().history["cd"], history(stored / "rom/ecsw")[:, 3], atol=1e-12
    )
    assert not (out / "superseded").exists()


@pytest.mark.parametrize("change", ["flow.mach=0.45", "space.dissipation=0.9"])
def test_another_run_in_the_same_folder_takes_the_new_default(tmp_path, later_release, change):
    romflow("fom", AIRFOIL, "--out", tmp_path, set=COARSE)
    later_release(Space, "dissipation", 0.9)
    assert "keeps that" not in romflow("fom", AIRFOIL, "--out", tmp_path, set=[*COARSE, change]).stderr
    assert (
        json.loads((tmp_path / "fom" / "record.json").read_text())["inputs"]["physics"]["space"]["dissipation"] == 0.9
    )


def test_format_1_is_read_with_the_defaults_of_its_day(tmp_path, later_release, monkeypatch):
    shutil.unpack_archive(ROOT / "tests" / "stored" / "format-1.zip", tmp_path)
    case, out = tmp_path / "unsteady.toml", tmp_path / "unsteady"
    monkeypatch.setattr(flow_settings, "LATEST_REVISION", 3)
    later_release(Space, "revision", 3)
    later_release(Space, "dissipation", 0.1)
    result = romflow("rom", case, "--out", out, "--name", "later")
    assert "default of space.revision was 1" in result.stderr
    np.testing.assert_allclose(history(out / "rom/later"), history(out / "rom/ecsw"), atol=1e-6)
    np.testing.assert_allclose(api.load_model(out).predict().history["cd"], history(out / "rom/ecsw")[:, -1], atol=1e-6)
    assert "resuming after step 8" in romflow("fom", case, "--out", out, set=["time.end=0.2"]).stdout


def test_a_run_of_a_later_discretisation_is_neither_continued_nor_replaced(out):
    for path in out.rglob("record.json"):
        path.write_text(path.read_text().replace('"revision": 2', '"revision": 3'))
    assert "upgrade romflow" in romflow("fom", CI_CASE, "--out", out, set=[*SHORT, "time.end=1"], status=2).stderr
    assert not (out / "superseded").exists()


def test_a_case_keeps_its_run_under_the_old_names_of_a_mapbc_and_can_take_the_new_ones(tmp_path):
    """One tetrahedron, whose names have what a converter left behind them."""
    faces, points = "1 3 2\n1 2 4\n2 3 4\n1 4 3\n", "0 0 0\n1 0 0\n0 1 0\n0 0 1\n"
    (tmp_path / "M.UGRID").write_text(f"4 4 0 1 0 0 0\n{points}{faces}1 2 2 2\n1 2 3 4\n")
    (tmp_path / "M.MAPBC").write_text("2\n1 3000 floor      3000_TRI\n2 5000 far field      5000_TRI\n")
    case, out = tmp_path / "case.toml", tmp_path / "out"
    text = 'mesh = "M.UGRID"\n[flow]\nmodel = "euler"\nmach = 0.5\n[time]\nscheme = "steady"\n[boundaries]\n'
    for floor, far in (("1", "2"), ("floor", "far field")):
        case.write_text(f'{text}"{floor}" = "slip"\n"{far}" = "farfield"\n')
        assert "setting up" in romflow("fom", case, "--out", out).stdout
        assert "reusing" in romflow("fom", case, "--out", out).stdout
        assert set(map(str, table(out / "fom" / "surface.csv")["marker"])) == {floor}
