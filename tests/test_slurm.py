"""Sweeps, training and requeueing on a real SLURM of one node, whose arrays have at most four tasks."""

import os
import shutil
import subprocess

import cluster
import numpy as np
import pytest
from cluster import ask, wait_for_jobs, wait_until
from commands import CI_CASE, EXECUTABLE, ROOT, history, romflow, settings, summary, table
from ranks import clean_environment

from romflow.case.reduction import SlurmSettings
from romflow.pipeline.slurm import SlurmJob, Submission, submit

AWKWARD = 'it\'s "a" $(touch pwned) `touch pwned`; 100%j é'
SHORT = ["time.end=0.4", "pod.modes=6", "hyper.attempts=1"]


@pytest.fixture(scope="module")
def slurm():
    if not cluster.AVAILABLE:
        pytest.skip("needs root, and Debian's slurmctld, slurmd, slurm-client and munge")
    with pytest.MonkeyPatch.context() as patch, cluster.running_cluster(patch):
        for name, value in clean_environment().items():
            patch.setenv(name, value)
        yield


def logs(out):
    return "".join(path.read_text() for path in out.glob("slurm/*/*.log"))


@pytest.mark.long
def test_a_sweep_runs_as_dependent_jobs_and_a_rerun_submits_only_what_is_missing(slurm, tmp_path):
    out, case = tmp_path / AWKWARD, tmp_path / f"{AWKWARD}.toml"
    case.write_text(text := CI_CASE.read_text().replace("..", str(ROOT)))
    command = ["sweep", case, "--out", out, "--methods", "lspg,gnat", "--dt", "0.02,0.04", "--slurm"]
    assert romflow(*command, set=[*SHORT, "slurm.ranks=2"]).stdout.count("Submitted") == 3
    case.write_text("an edit while the jobs wait")
    wait_for_jobs()
    assert (out / "sweep" / "results.csv").exists(), logs(out)
    assert table(out / "sweep" / "results.csv")["status"].tolist() == ["completed"] * 4
    assert (summary(out / "fom")["ranks"], summary(out / "rom" / "lspg-6-dt0.04")["ranks"]) == (2, 1)

    case.write_text(text)
    first = history(out / "rom" / "gnat-6-dt0.04")
    shutil.rmtree(out / "rom" / "gnat-6-dt0.04")
    assert romflow(*command, set=SHORT).stdout.count("Submitted") == 2
    wait_for_jobs()
    assert len(list(out.glob("slurm/*/array-*.log"))) == 4 + 1
    np.testing.assert_array_equal(history(out / "rom" / "gnat-6-dt0.04"), first)
    assert not list(tmp_path.rglob("pwned"))


@pytest.mark.long
def test_the_training_points_run_as_an_array(slurm, tmp_path):
    options = [
        *SHORT,
        "parameters.mach=[0.55, 0.65]",
        "parameters.samples=2",
        "rom.methods=ecsw",
        "hyper.sample_nodes=80",
    ]
    romflow("train", CI_CASE, "--out", tmp_path, "--slurm", set=options)
    wait_for_jobs()
    assert len(list(tmp_path.glob("slurm/*/array-*.log"))) == 2
    assert "2 of 2 full runs are stored" in logs(tmp_path)
    romflow("rom", CI_CASE, "--out", tmp_path, set=[*options, "flow.mach=0.58"])
    assert summary(tmp_path / "rom" / "ecsw")["parameters"] == {"mach": 0.58}


@pytest.mark.long
def test_a_job_that_runs_out_of_time_checkpoints_and_queues_itself_again(slurm, tmp_path):
    options = ["time.end=20", "time.tolerance=1e-8", "snapshots.every=0"]
    # As Intel MPI's mpirun is, a script that dies of the signal.
    launcher = ["sh", "-c", 'mpirun "$@"; exit $?', "mpirun"]
    command = [*launcher, "-n", "2", EXECUTABLE, "fom", CI_CASE, "--out", tmp_path, *settings(options)]
    job = ask("sbatch", "--parsable", "--ntasks=2", f"--output={tmp_path}/log", ROOT / "slurm" / "job.sbatch", *command)
    wait_until((tmp_path / "fom" / "summary.json").exists, 60)
    # This is what --signal sends before the time limit.
    ask("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: "Restarts=1" in ask("scontrol", "show", "job", job), 60)
    assert summary(tmp_path / "fom")["status"] == "interrupted"
    wait_for_jobs()
    assert "stopped by the stop file" in (tmp_path / "log").read_text()
    assert "fom: resuming after step" in (tmp_path / "log").read_text()
    np.testing.assert_allclose(history(tmp_path / "fom")[:, 0], 0.02 * np.arange(1001), atol=1e-12)


@pytest.mark.long
def test_tasks_beyond_the_largest_array_all_run_once_also_when_submitted_from_an_array(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    command = ["sh", "-c", f'echo "$*" >> {tmp_path}/done', "sh"]
    jobs = SlurmJob(1, ["first"]), SlurmJob(1), [0, 2, 3, 4, 5, 1500], SlurmJob(1, ["last"])
    submit(Submission("sweep", lambda _: command, *jobs), SlurmSettings(at_once=1), tmp_path, dry_run=False)
    wait_for_jobs()
    assert (tmp_path / "done").read_text().splitlines() == ["first", *(f"--task {task}" for task in jobs[2]), "last"]


@pytest.mark.long
def test_a_job_that_inherits_an_arrays_index_is_given_no_task(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    ask("sbatch", f"--output={tmp_path}/log", ROOT / "slurm" / "job.sbatch", "echo", "alone")
    wait_for_jobs()
    assert (tmp_path / "log").read_text() == "alone\n"


@pytest.mark.long
def test_srun_without_pmi_starts_no_serial_copies(slurm, tmp_path):
    command = ["srun", "--mpi=none", "--ntasks=2", EXECUTABLE, "fom", CI_CASE, "--out", tmp_path]
    result = subprocess.run(command, env=dict(os.environ), capture_output=True, text=True, timeout=60)
    # Open MPI 4 refuses by itself.
    assert result.returncode and ("srun --mpi=list" in result.stderr or "SLURM's PMI" in result.stderr), result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_a_refusal_by_sbatch_is_bad_input(slurm, tmp_path):
    result = romflow(
        "sweep", CI_CASE, "--out", tmp_path, "--slurm", set=['slurm.options=["--partition=none"]'], status=2
    )
    assert "invalid partition" in result.stderr.lower()


def test_the_scripts_pass_names_on_as_they_are(tmp_path):
    out, fake = tmp_path / AWKWARD, tmp_path / "sbatch"
    fake.write_text(f"#!/bin/sh\nprintf '%s\\n' \"$@\" >> {tmp_path}/arguments\necho 7\n")
    fake.chmod(0o755)
    options = [
        "slurm.at_once=3",
        "slurm.launcher=[srun]",
        "slurm.sweep_ranks=4",
        'slurm.options=["--comment=a $(b) c"]',
    ]
    romflow("sweep", CI_CASE, "--out", out, "--dry-run", set=options)
    (script,) = out.glob("slurm/*/submit.sh")
    subprocess.run(["bash", script], env={"PATH": f"{tmp_path}:/usr/bin:/bin"}, check=True, capture_output=True)
    arguments = (tmp_path / "arguments").read_text().split("\n")
    assert arguments.count(str(out)) == arguments.count("--comment=a $(b) c") == 3
    assert {"--array=0-29%3", "--dependency=afterok:7", "--dependency=afterany:7", "srun", "--ntasks=4"} <= set(
        arguments
    )
    assert not list(tmp_path.rglob("pwned"))
