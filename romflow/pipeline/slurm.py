"""Submitting a command's numbered tasks as SLURM arrays, with a job before them and one after."""

import logging
import os
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from romflow.atomic import write_text
from romflow.case.reduction import SlurmSettings
from romflow.errors import InputError
from romflow.pipeline.tasks import Command
from romflow.shipped import shipped_folder

log = logging.getLogger("romflow")


class SlurmJob(NamedTuple):
    ranks: int
    arguments: Sequence[str] = ()


class Submission(NamedTuple):
    """Each job runs the same command with its own arguments. The array's also get their `--task`."""

    name: str
    command: Command
    before: SlurmJob | None
    array: SlurmJob
    tasks: Sequence[int]
    after: SlurmJob


def _write_jobs(submission: Submission, settings: SlurmSettings, jobs: Path) -> Path:
    if "\\" in str(jobs.resolve()):
        raise InputError(f"SLURM cannot write logs to {jobs}, whose path holds a backslash: choose another --out")
    jobs.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=jobs, prefix=time.strftime(f"{submission.name}-%Y%m%dT%H%M%S-")))
    shutil.copymode(jobs, folder)
    shutil.copyfile(settings.script or shipped_folder("slurm") / "job.sbatch", folder / "job.sbatch")
    shutil.copyfile(shipped_folder("slurm") / "offset.sh", folder / "offset.sh")
    command = submission.command(folder)

    def words(job: SlurmJob) -> list[str]:
        launcher = [*settings.launcher, "-n", str(job.ranks)] if job.ranks > 1 else []
        return [str(job.ranks), *launcher, *command, *job.arguments]

    variables = {
        "options": settings.options,
        "before": words(submission.before) if submission.before else [],
        "array": words(submission.array),
        "after": words(submission.after),
        "tasks": [str(task) for task in sorted(submission.tasks)],
        "at_once": [str(settings.at_once)] if settings.at_once else [],
    }
    lines = "".join(f"{name}=({shlex.join(values)})\n" for name, values in variables.items())
    write_text(folder / "submit.sh", (shipped_folder("slurm") / "submit.sh").read_text().replace("# JOBS\n", lines))
    return folder / "submit.sh"


def submit(submission: Submission, settings: SlurmSettings, jobs: Path, dry_run: bool) -> None:
    """On rank 0: write the scripts into a new folder under `jobs`, and unless it is a `dry_run` submit them."""
    script = _write_jobs(submission, settings, jobs)
    if dry_run:
        log.info("%d tasks are missing. To submit them, run: bash %s", len(submission.tasks), shlex.quote(str(script)))
        return
    if not shutil.which("sbatch"):
        raise InputError(f"there is no sbatch on PATH: run `bash {shlex.quote(str(script))}` where there is")
    result = subprocess.run(["bash", script], env=dict(os.environ), capture_output=True, text=True, check=False)
    if result.returncode:
        raise InputError(f"sbatch refused a job of {script}: {result.stderr.strip()}: check [slurm] in the case")
    log.info("%s\nTheir logs will be in %s", result.stdout.strip(), script.parent)
