"""The scripts for SLURM, against mocks of its commands and of launchers."""

import json
import os
import signal
import subprocess
import sys

import pytest
from cluster import wait_until
from commands import ROOT

from romflow.case.reduction import SlurmSettings
from romflow.errors import InputError
from romflow.pipeline.slurm import SlurmJob, Submission, submit

MOCK = """#!{python} -S
import json, os, sys
name, calls = os.path.basename(sys.argv[0]), {calls!r}
with open(calls, "a") as file:
    print(json.dumps([name, sys.argv[1:], sorted(os.environ)]), file=file)
options = dict(word[2:].split("=", 1) for word in sys.argv if word.startswith("--") and "=" in word)
if name == "sbatch":
    if options["job-name"] == os.environ.get("REFUSED"):
        sys.exit("sbatch: error: over the quota")
    last = options.get("array", "-1").split("%")[0].split(",")[-1].split("-")[-1]
    if "array" in options and int(last) >= int(os.environ.get("MAX_ARRAY_SIZE", 1001)):
        sys.exit("sbatch: error: Batch job submission failed: Invalid job array specification")
    cluster = ";" + options["clusters"].split(",")[-1] if "clusters" in options else ""
    with open(calls) as file:
        number = len(file.readlines())
    with open(calls + ".accepted", "a") as file:
        print(json.dumps([number, options, sys.argv[sys.argv.index("job.sbatch") + 1 :]]), file=file)
    print("Your project has 5 hours left", f"{{number}}{{cluster}}", sep="\\n")
"""


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """A function that gives the arguments and the variables' names of each call of one of SLURM's commands."""
    (folder := tmp_path / "bin").mkdir()
    (log := tmp_path / "calls").touch()
    for name in ("sbatch", "scancel", "scontrol"):
        (folder / name).write_text(MOCK.format(python=sys.executable, calls=str(log)))
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    return lambda name: [call[1:] for call in map(json.loads, log.read_text().splitlines()) if call[0] == name]


def submitted(folder, tasks, **settings):
    """The number, the options and the command of each job that sbatch has accepted."""
    submission = Submission("sweep", lambda _: ["echo"], SlurmJob(1), SlurmJob(1), tasks, SlurmJob(1))
    submit(submission, SlurmSettings(**settings), folder / "jobs", dry_run=False)
    return list(map(json.loads, (folder / "calls.accepted").read_text().splitlines()))


def indices(array):
    ends = [part.split("-") for part in array.split("%")[0].split(",")]
    return [index for end in ends for index in range(int(end[0]), int(end[-1]) + 1)]


@pytest.mark.parametrize("tasks", [range(1001), range(2500), [3, 4, 5, 9, 1001, 1003, 9999]], ids=len)
@pytest.mark.parametrize("at_once", [None, 5])
def test_tasks_are_spread_over_arrays_that_slurm_accepts(tmp_path, calls, tasks, at_once):
    before, *arrays, after = submitted(tmp_path, tasks, at_once=at_once)
    (folder,) = (tmp_path / "jobs").iterdir()
    covered, previous = [], ""
    for number, options, command in arrays:
        first, *_ = own = indices(options["array"])
        said = subprocess.run([*command, "--task", str(first)], cwd=folder, capture_output=True, text=True).stdout
        covered += [int(said.removeprefix("--task ")) + index - first for index in own]
        assert options["dependency"] == f"afterok:{before[0]}{previous}"
        assert options["array"].endswith("%5") == bool(at_once)
        previous = f",afterany:{number}" if at_once else ""
    assert covered == list(tasks)
    assert (len(arrays) == 1) == (max(tasks) < 1001)
    assert after[1]["dependency"] == "afterany:" + ":".join(str(array[0]) for array in arrays)


def test_without_tasks_the_last_job_waits_for_the_first(tmp_path, calls):
    before, after = submitted(tmp_path, [])
    assert after[1]["dependency"] == f"afterok:{before[0]}"


def test_a_cluster_without_arrays_is_left_with_no_job(tmp_path, calls, monkeypatch):
    monkeypatch.setenv("MAX_ARRAY_SIZE", "0")
    with pytest.raises(InputError, match="Invalid job array specification"):
        submitted(tmp_path, range(5))
    assert [arguments for arguments, _ in calls("scancel")] == [["1"]]


def test_all_jobs_go_to_the_cluster_of_the_first_and_are_cancelled_there(tmp_path, calls, monkeypatch):
    monkeypatch.setenv("REFUSED", "romflow-after")
    with pytest.raises(InputError, match="over the quota"):
        submitted(tmp_path, range(5), options=["--clusters=east,west"])
    chosen = [[word for word in arguments if word.startswith("--clusters")][-1] for arguments, _ in calls("sbatch")]
    assert chosen == ["--clusters=east,west", "--clusters=west", "--clusters=west"]
    assert [arguments for arguments, _ in calls("scancel")] == [["--clusters=west", "1", "2"]]


def test_the_jobs_inherit_nothing_of_the_step_that_submits_them(tmp_path, calls, monkeypatch):
    stale = {"SLURM_ARRAY_TASK_ID", "SLURM_ARRAY_JOB_ID", "SLURM_STEP_NUM_TASKS", "SLURM_RESTART_COUNT", "PMI_SIZE"}
    for name in {*stale, "SBATCH_ACCOUNT"}:
        monkeypatch.setenv(name, "7")
    submitted(tmp_path, range(2))
    assert [{*stale, "SBATCH_ACCOUNT"} & set(names) for _, names in calls("sbatch")] == [{"SBATCH_ACCOUNT"}] * 3


RANK = """
import pathlib, sys, time
from romflow.interrupts import Stop
stop, deadline = Stop(), time.monotonic() + 20
with stop.listening():
    pathlib.Path("started").touch()
    while not stop.reason() and time.monotonic() < deadline:
        time.sleep(0.01)
    pathlib.Path("checkpoint").write_text(stop.reason())
sys.exit(75)
"""


@pytest.mark.parametrize(
    ("launcher", "reason"),
    [
        pytest.param(["sh", "-c", '"$@"; exit $?', "mpirun"], "the stop file", id="a script that dies of the signal"),
        pytest.param(["env", "-u", "ROMFLOW_STOP_FILE"], "SIGUSR1", id="a container that hides the file"),
    ],
)
def test_a_job_is_requeued_after_its_checkpoint_whatever_the_launcher(tmp_path, calls, launcher, reason):
    (temporary := tmp_path / "tmp").mkdir()
    variables = {"SLURM_JOB_ID": "12", "SLURM_CLUSTERS": "east,west", "TMPDIR": str(temporary)}
    command = ["bash", ROOT / "slurm" / "job.sbatch", *launcher, sys.executable, "-c", RANK]
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | variables) as job:
        wait_until((tmp_path / "started").exists, 20)
        job.send_signal(signal.SIGUSR1)
        assert job.wait(30) == 75
    assert (tmp_path / "checkpoint").read_text().startswith(reason)
    assert [(arguments, "SLURM_CLUSTERS" in names) for arguments, names in calls("scontrol")] == [
        (["requeue", "12"], False)
    ]
    assert not os.listdir(temporary)
