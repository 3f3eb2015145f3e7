"""A POD or a sampling that is stopped or killed goes on from there, on any number of ranks, to the same result."""

import json
import pickle
import resource
import shutil
import signal
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import relay
from commands import CI_CASE, romflow, settings, summary
from mpi4py import MPI
from ranks import PROGRAMS, mpirun
from relay import NODES, SNAPSHOTS, VARIABLES, WORK, StopAt, job

from romflow.errors import InputError
from romflow.interrupts import Stop
from romflow.pipeline import checkpoint_folder
from romflow.rom.snapshots import SnapshotArray, checksum

SELF = MPI.COMM_SELF
CASE = ["time.end=0.6", "pod.modes=6", "rom.methods=[gnat, ecsw]", "hyper.sample_nodes=40", "startup.transient=0"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    results = {name: job(name, folder, SELF, Stop())[0] for name in WORK}
    assert not list(folder.iterdir()), "short work writes no checkpoint"
    return results


@pytest.fixture
def always_due(monkeypatch):
    monkeypatch.setattr(checkpoint_folder, "_SHORTEST_SECONDS", 0.0)
    monkeypatch.setattr(checkpoint_folder, "_WORK_PER_WRITE", 0.0)


def assert_same(result, expected):
    assert result.keys() == expected.keys()
    for name, array in expected.items():
        # ECSW's conditions are in single precision.
        tolerance = 1e-5 if name == "ecsw weights" else 1e-11
        np.testing.assert_allclose(result[name], array, rtol=0, atol=tolerance * np.abs(array).max(), err_msg=name)


@pytest.mark.parametrize("name", WORK)
def test_jobs_that_each_take_one_step_reach_the_unbroken_result(tmp_path, unbroken, name):
    result, jobs = relay.relay(name, tmp_path, SELF, offers=2)
    assert jobs > 15
    assert_same(result, unbroken[name])


@pytest.mark.long
def test_each_job_may_have_another_number_of_ranks(tmp_path, unbroken):
    outcome = mpirun(3, sys.executable, relay.__file__, tmp_path)
    assert outcome.returncode == 0, outcome.stderr
    for name, (result, jobs) in pickle.loads((tmp_path / "outcomes").read_bytes()).items():
        assert jobs > 5
        assert_same(result, unbroken[name])


@pytest.mark.parametrize("offer", [5, 20, 35, 55, 80])
def test_a_resumed_pod_reads_little_again(tmp_path, offer):
    whole = job("basis", tmp_path, SELF, Stop())[1]
    stopped, first = job("basis", tmp_path, SELF, StopAt(offer))
    assert stopped is None
    assert first + job("basis", tmp_path, SELF, Stop())[1] < whole + 0.3 * NODES * VARIABLES * SNAPSHOTS


def test_a_kill_around_any_file_leaves_a_checkpoint_that_serves(tmp_path, unbroken, always_due, monkeypatch):
    """The folder is copied after files get their names or are deleted, as a kill there would leave it."""
    (folder := tmp_path / "stage").mkdir()
    copies, random = [], np.random.default_rng(0)

    def copying(action):
        def act(*arguments, **options):
            action(*arguments, **options)
            if random.random() < 0.15:
                copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))

        return act

    with monkeypatch.context() as patches:
        patches.setattr(Path, "replace", copying(Path.replace))
        patches.setattr(Path, "unlink", copying(Path.unlink))
        job("samples", folder, SELF, Stop())
    monkeypatch.undo()
    assert len(copies) > 10
    for copy in copies:
        assert_same(job("samples", copy, SELF, Stop())[0], unbroken["samples"])


def test_only_the_files_of_the_last_checkpoint_stay(tmp_path, always_due):
    job("basis", tmp_path, SELF, StopAt(30))
    entries = json.loads((tmp_path / "checkpoint" / "index.json").read_text())["entries"]
    assert sorted(entries) == ["/mean squares", "/nodal moments", "/pod/weights/unfinished"]
    named = {place[0] for places in entries.values() for place in places}
    assert {path.name for path in (tmp_path / "checkpoint").iterdir()} == {"index.json", *named}


def test_a_checkpoint_of_other_snapshots_is_not_taken_up(tmp_path, unbroken, monkeypatch, caplog):
    with monkeypatch.context() as patches:
        patches.setattr(relay, "snapshots", lambda own=relay.snapshots: own() ** 2)
        job("basis", tmp_path, SELF, StopAt(30), {"snapshots": 1})
    assert_same(job("basis", tmp_path, SELF, Stop(), {"snapshots": 2})[0], unbroken["basis"])
    assert "starts afresh" in caplog.text


def test_the_checksum_notices_one_bit():
    times, states = np.arange(float(SNAPSHOTS)), relay.snapshots()
    before = checksum([SnapshotArray(times, states)], SELF)
    states[-1, 7, 1] = np.nextafter(states[-1, 7, 1], 0.0)
    assert checksum([SnapshotArray(times, states)], SELF) != before


def test_work_goes_on_where_its_checkpoint_does_not_fit(tmp_path, unbroken, always_due, caplog):
    job("basis", tmp_path, SELF, StopAt(30))
    files, limits = set(tmp_path.glob("checkpoint/*")), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        result, _ = job("basis", tmp_path, SELF, Stop())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same(result, unbroken["basis"])
    assert "no new checkpoint could be written" in caplog.text
    assert set(tmp_path.glob("checkpoint/*")) == files
    assert_same(job("basis", tmp_path, SELF, Stop())[0], unbroken["basis"])


def test_a_checkpoint_that_lacks_a_file_is_named(tmp_path):
    job("basis", tmp_path, SELF, StopAt(5))
    next(tmp_path.glob("checkpoint/*.h5")).unlink()
    with pytest.raises(InputError, match=r"checkpoint/.*it is missing"):
        job("basis", tmp_path, SELF, Stop())


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    out = tmp_path_factory.mktemp("chain")
    for command in ("fom", "pod", "train"):
        romflow(command, CI_CASE, "--out", out, set=CASE)
    return out


def interrupt(command, out, stage, moment, number, ranks):
    program = [sys.executable, PROGRAMS / "dying.py", f"{stage}/checkpoint", f"{moment}:{number.name}"]
    result = mpirun(ranks, *program, command, CI_CASE, "--out", out, *settings(CASE))
    assert result.returncode == (128 + number if number == signal.SIGKILL else 75), result.stderr
    assert (out / stage / "checkpoint" / "index.json").exists()


def datasets(path, *names):
    with h5py.File(path) as file:
        return {name: file[name][()] for name in names}


@pytest.mark.parametrize(("number", "ranks", "later"), [(signal.SIGKILL, 2, None), (signal.SIGUSR1, 1, 2)])
@pytest.mark.long
def test_the_stages_resume_on_other_ranks_and_remove_their_checkpoints(tmp_path, chain, number, ranks, later):
    out = shutil.copytree(chain, tmp_path / "out", ignore=shutil.ignore_patterns("pod", "model"))
    for command, stage, moment in (("pod", "pod", 13), ("train", "train/model", 70)):
        interrupt(command, out, stage, moment, number, ranks)
        result = romflow(command, CI_CASE, "--out", out, set=CASE, ranks=later)
        assert f"{stage}: resuming from its checkpoint" in result.stdout
        assert not (out / stage / "checkpoint").exists()
    names = "modes", "singular_values", "snapshot_coordinates", "increment_squares"
    assert_same(*(datasets(each / "pod" / "basis.h5", *names) for each in (out, chain)))
    ours, theirs = (summary(each / "train" / "model")["methods"] for each in (out, chain))
    assert {name: ours[name]["digest"] for name in ours} == {name: theirs[name]["digest"] for name in theirs}


@pytest.mark.long
def test_a_full_run_that_is_made_again_outdates_the_checkpoint(tmp_path, chain):
    """On other ranks it has the same record, and other snapshots."""
    out = shutil.copytree(chain, tmp_path / "out", ignore=shutil.ignore_patterns("pod", "train"))
    interrupt("pod", out, "pod", 13, signal.SIGKILL, 1)
    shutil.rmtree(out / "fom")
    romflow("fom", CI_CASE, "--out", out, set=CASE, ranks=2)
    assert "starts afresh" in romflow("pod", CI_CASE, "--out", out, set=CASE).stderr
