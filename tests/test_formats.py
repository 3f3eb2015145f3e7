"""What a release stored, every later one opens. tests/stored has one small run of each format version.

Never replace an archive there. A new format version adds one, made as its README.txt says.
"""

import shutil

import numpy as np
import pytest
from commands import ROOT, history, romflow, summary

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
        np.testing.assert_allclose(history(out / "rom" / f"new {method}"), before, rtol=0.02, atol=0.01)
    assert "resuming after step 8" in romflow("fom", case, "--out", out, set=["time.end=0.2"]).stdout
    np.testing.assert_array_equal(history(out / "fom")[:9], before)


def test_its_parametric_model_predicts_as_it_did(stored):
    old = summary(stored / "steady" / "rom" / "ecsw")
    new = api.load_model(stored / "steady").predict(**old["parameters"])
    assert new.outputs["cl"]["value"] == pytest.approx(old["outputs"]["cl"]["value"], rel=1e-3)
