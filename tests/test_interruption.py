"""Signals, kills, full disks and rival jobs lose nothing."""

import contextlib
import json
import os
import resource
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
from cluster import wait_until
from commands import CI_CASE, EXECUTABLE, history, romflow, settings, summary
from file_systems import mount
from ranks import PROGRAMS, clean_environment, mpirun

from romflow.store.files import FORMAT_VERSION
from romflow.store.models import ModelMeshes, open_model, save_model
from romflow.store.segments import Snapshots

CASE = ["time.tolerance=1e-9", "rom.tolerance=1e-9", "rom.jacobian_steps=0", "time.end=0.6", "pod.modes=6"]
CASE += ["rom.methods=[lspg, gnat]", "hyper.sample_nodes=60", "startup.steady_iterations=0", "startup.transient=0.2"]
ENDLESS = [*CASE, "time.end=2000", "rom.methods=[]"]
RUNS = ("startup/transient", "fom", "rom/lspg", "rom/gnat")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    romflow("run", CI_CASE, "--out", out, set=CASE)
    return out


@contextlib.contextmanager
def started(*arguments, set, ranks=None, program=(EXECUTABLE,)):
    command = [*(["mpirun", "-n", ranks] if ranks else []), *program, *arguments, *settings(set)]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(list(map(str, command)), env=clean_environment(), **pipes) as job:
        try:
            yield job
        finally:
            job.terminate()


def last_rank(pid):
    """Open MPI's ranks are the launcher's children, and MPICH's those of its proxy."""
    with open(f"/proc/{pid}/task/{pid}/children") as file:
        children = file.read().split()
    return last_rank(int(children[-1])) if children else pid


def everything_opens(out):
    for path in out.rglob("[!.]*.h5"):
        with h5py.File(path) as file:
            file.visititems(lambda _, item: item[()] is None or None if isinstance(item, h5py.Dataset) else None)
    for path in out.rglob("[!.]*.json"):
        assert json.loads(path.read_text())["format_version"] == FORMAT_VERSION


def assert_same(out, unbroken):
    for run in RUNS:
        assert summary(out / run)["status"] == "completed"
        np.testing.assert_allclose(history(out / run), history(unbroken / run), atol=1e-6, rtol=0)
    for run in ("fom", "train/run"):
        np.testing.assert_array_equal(Snapshots(out / run).times, Snapshots(unbroken / run).times)
    assert not (out / "superseded").exists()


def goes_on_as_if_unbroken(out, unbroken, ranks=None):
    steps = summary(out / "fom")["steps"] + 3
    result = romflow("fom", CI_CASE, "--out", out, set=[*CASE, f"time.end={0.02 * steps}"], ranks=ranks)
    assert f"fom: resuming after step {steps - 3}" in result.stdout
    np.testing.assert_allclose(history(out / "fom")[:, 0], 0.02 * np.arange(steps + 1), atol=1e-12)
    np.testing.assert_allclose(history(out / "fom")[:31], history(unbroken / "fom")[: steps + 1], atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("number", "ranks", "target"),
    [(signal.SIGTERM, None, "job"), (signal.SIGUSR1, 2, "job"), (signal.SIGTERM, 2, "one rank")],
)
@pytest.mark.long
def test_a_signal_makes_all_ranks_checkpoint_and_stop(tmp_path, unbroken, number, ranks, target):
    with started("run", CI_CASE, "--out", tmp_path, set=[*ENDLESS, "pod.memory_mb=1e6"], ranks=ranks) as job:
        wait_until((tmp_path / "fom" / "summary.json").exists, 120)
        os.kill(job.pid if target == "job" else last_rank(job.pid), number)
        assert job.communicate(timeout=30)[1].count(f"stopped by {number.name} after step") == 1
    assert (job.returncode, summary(tmp_path / "fom")["status"]) == (75, "interrupted")
    assert len(history(tmp_path / "fom")) == summary(tmp_path / "fom")["steps"] + 1
    goes_on_as_if_unbroken(tmp_path, unbroken)


@pytest.mark.long
def test_a_run_stops_at_its_wall_time(tmp_path, unbroken):
    shutil.copytree(unbroken / "startup", tmp_path / "startup")
    assert (
        "wall-time limit"
        in romflow("fom", CI_CASE, "--out", tmp_path, "--wall-time", "3s", set=ENDLESS, status=75).stderr
    )
    goes_on_as_if_unbroken(tmp_path, unbroken, ranks=2)
    assert "such as 1:30:00" in romflow("fom", CI_CASE, "--out", tmp_path, "--wall-time", "90", status=2).stderr


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 75), (signal.SIGKILL, -9)])
@pytest.mark.long
def test_a_sweeps_processes_stop_with_it(tmp_path, unbroken, number, status):
    out = shutil.copytree(unbroken, tmp_path / "out")
    with started("sweep", CI_CASE, "--out", out, "--methods", "fom", "--jobs", 2, set=[*CASE, "rom.end=2000"]) as job:
        wait_until(lambda: len(list(out.glob("sweep/*/summary.json"))) == 2, 120)
        job.send_signal(number)
        assert job.communicate(timeout=30)[1].count("stopped by SIGUSR1 after step") == 2
    assert job.returncode == status


STAGES = ("mesh", "startup/transient", "fom", "pod", "train/run", "train/model", "rom/lspg", "rom/gnat")


@pytest.mark.parametrize(("seed", "ranks"), [(0, None), (1, 2)])
@pytest.mark.long
def test_a_seeded_kill_in_every_stage_loses_nothing(tmp_path, unbroken, seed, ranks):
    """The program checkpoints after every step, and dies before or after a stage's so-manieth file gets its name."""
    rng = np.random.default_rng(seed)
    for number, stage in enumerate(STAGES):
        files = {"mesh": 2, "pod": 3, "train/model": 4}.get(stage, 20)
        killer = [sys.executable, PROGRAMS / "dying.py", stage, rng.integers(2 * files)]
        with started(
            "run", CI_CASE, "--out", tmp_path, set=CASE, ranks=ranks if number % 2 else None, program=killer
        ) as job:
            assert job.wait(timeout=120) in (-signal.SIGKILL, 128 + signal.SIGKILL), job.stderr.read()
        everything_opens(tmp_path)
    romflow("run", CI_CASE, "--out", tmp_path, set=CASE)
    assert_same(tmp_path, unbroken)


@pytest.mark.long
def test_a_kill_in_the_middle_of_a_segment_loses_only_that(tmp_path, unbroken):
    romflow("fom", CI_CASE, "--out", tmp_path, set=[*CASE, "time.end=0.2"])
    with started("fom", CI_CASE, "--out", tmp_path, set=ENDLESS) as job:
        wait_until(lambda: list(tmp_path.glob("fom/segments/.*.part")), 120)
        job.kill()
    everything_opens(tmp_path)
    assert summary(tmp_path / "fom")["status"] == "interrupted"
    goes_on_as_if_unbroken(tmp_path, unbroken)


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.long
def test_a_disk_that_fills_in_any_stage_loses_nothing(tmp_path, unbroken, small_disk, stage):
    small_disk(100_000)
    for earlier in STAGES[: STAGES.index(stage)]:
        shutil.copytree(unbroken / earlier, tmp_path / earlier)
    needed = sum(path.stat().st_size for path in (unbroken / stage).rglob("*.*"))
    small_disk((shutil.disk_usage(tmp_path).used + needed // 2) // 1024)
    message = romflow("run", CI_CASE, "--out", tmp_path, set=CASE, ranks=2 if stage == "pod" else None, status=2).stderr
    assert message.count("No space left on device. Make room") == 1
    assert f"{tmp_path / stage}/" in message
    everything_opens(tmp_path)
    small_disk(100_000)
    romflow("run", CI_CASE, "--out", tmp_path, set=CASE)
    assert_same(tmp_path, unbroken)


def test_an_hdf5_file_fails_cleanly_wherever_its_room_ends(tmp_path, unbroken):
    model, limits = unbroken / "train" / "model" / "model.h5", resource.getrlimit(resource.RLIMIT_FSIZE)
    with open_model(model) as file:
        meshes = ModelMeshes({"gnat": file.sample_mesh("gnat")}, file.output_mesh())
        parts = file.basis(meshes.nodes), file.metadata(), {"gnat": file.sample("gnat")}, {}, meshes
    save_model(tmp_path / "whole.h5", *parts)
    for room in np.linspace(0, (tmp_path / "whole.h5").stat().st_size - 1, 60).astype(int):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError, match="File too large"):
                save_model(tmp_path / "model.h5", *parts)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir(tmp_path) == ["whole.h5"]


@pytest.mark.parametrize(("error", "status"), [("ZeroDivisionError", 1), ("MemoryError", 1), ("PermissionError", 2)])
@pytest.mark.long
def test_a_failure_on_one_rank_ends_all(tmp_path, error, status):
    command = [sys.executable, PROGRAMS / "failing.py", error, "fom", CI_CASE, "--out", tmp_path, *settings(ENDLESS)]
    result = mpirun(2, *command, timeout=60)
    assert result.returncode == status
    assert {"MemoryError": "out of memory", "PermissionError": "cannot read or write"}.get(
        error, error
    ) in result.stderr


@pytest.mark.long
def test_a_second_job_can_neither_write_nor_replace_what_a_first_one_holds(tmp_path, unbroken, monkeypatch):
    monkeypatch.setattr("romflow.pipeline.locks._PATIENCE_SECONDS", 0.2)
    out = shutil.copytree(unbroken, tmp_path / "out")
    endless = ["rom", CI_CASE, "--out", out, "--method", "lspg", "--name", "long"]
    with started(*endless, set=[*CASE, "rom.end=2000"]) as job:
        wait_until((out / "rom" / "long" / "summary.json").exists, 120)
        assert f"another job is writing {out / 'rom/long'}" in romflow(*endless, set=CASE, status=2).stderr
        assert (
            f"another job is using {out / 'pod'}"
            in romflow("pod", CI_CASE, "--out", out, set=[*CASE, "pod.modes=5"], status=2).stderr
        )
        romflow("rom", CI_CASE, "--out", out, "--method", "gnat", "--name", "beside", set=CASE)
        assert job.poll() is None
    assert not (out / "superseded").exists()


@pytest.mark.long
def test_jobs_that_start_together_leave_one_sound_result(tmp_path, unbroken):
    with contextlib.ExitStack() as stack:
        jobs = [stack.enter_context(started("run", CI_CASE, "--out", tmp_path, set=CASE)) for _ in range(3)]
        messages = [job.communicate(timeout=200)[1] for job in jobs]
    assert any(job.returncode == 0 for job in jobs)
    assert all(
        job.returncode == 0 or "another job is writing" in text for job, text in zip(jobs, messages, strict=True)
    ), messages
    assert_same(tmp_path, unbroken)


def test_a_file_system_without_locks_works_and_names_the_remedy_for_a_dead_job(tmp_path, monkeypatch):
    mount(monkeypatch, "lustre without locks")
    romflow("fom", CI_CASE, "--out", tmp_path, set=CASE)
    assert not list(tmp_path.glob(".locks/*.marker"))
    markers = [path.with_suffix(".marker") for path in tmp_path.glob(".locks/*.writer")]
    for marker in markers:
        marker.write_text("another-host 1\n")
    assert (
        "has no locks: if that job is dead, delete"
        in romflow("fom", CI_CASE, "--out", tmp_path, set=CASE, status=2).stderr
    )
    with subprocess.Popen(["true"]) as dead:
        pass
    for marker in markers:
        marker.write_text(f"{os.uname().nodename} {dead.pid}\n")
    romflow("fom", CI_CASE, "--out", tmp_path, set=CASE)


def test_every_stage_records_its_case_its_mesh_and_the_libraries(unbroken):
    records = [json.loads((unbroken / stage / "record.json").read_text()) for stage in STAGES[1:]]
    assert len({record["inputs"]["physics"]["mesh"] for record in records}) == 1
    for record in records:
        assert record["case"]["flow"]["mach"] == 0.6
        assert (record["versions"]["numpy"], record["versions"]["h5py"]) == (np.__version__, h5py.__version__)
        assert record["versions"]["petsc4py"].startswith("3.")
