"""Running a command's numbered tasks: one after another, in several processes, or as a SLURM array."""

import ctypes
import functools
import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from romflow.atomic import write_text
from romflow.case.loading import case_text
from romflow.errors import InputError, Interrupted, RomflowError, SolutionError
from romflow.parallel import on_root
from romflow.petsc import launched_ranks
from romflow.shipped import shipped_folder
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

_SET_PARENT_DEATH_SIGNAL = 1


def unfinished(space: Workspace, count: int, task: Callable[[int], object]) -> list[int]:
    """The tasks that would have work to do."""
    missing = list(range(count))
    for number in range(count):
        with space.output.inspection():
            task(number)
            missing.remove(number)
    return missing


def _freeze(space: Workspace, folder: Path, verb: str) -> list[str]:
    """The command for the case as it is now, which later edits of its file do not reach."""
    write_text(folder / "case.json", case_text(space.case))
    case, out = folder.resolve() / "case.json", space.output.root.resolve()
    return [sys.executable, "-m", "romflow", verb, str(case), "--out", str(out)]


def _in_processes(space: Workspace, command: list[str], tasks: Sequence[int], jobs: int) -> None:
    waiting, stop, reason, statuses = list(tasks), space.output.stop, None, {}
    running: dict[int, subprocess.Popen[bytes]] = {}
    stop.arm()
    # On Linux a child checkpoints and stops when this process is killed.
    prctl = getattr(ctypes.CDLL(None), "prctl", None)
    follow = functools.partial(prctl, _SET_PARENT_DEATH_SIGNAL, int(signal.SIGUSR1)) if prctl else None
    try:
        while running or (waiting and not reason):
            if not reason and (reason := stop.reason()):
                for process in running.values():
                    process.send_signal(signal.SIGUSR1)
            while waiting and not reason and len(running) < jobs:
                # Python's copy of the environment lacks what this process's MPI has added, which would mislead theirs.
                task = waiting.pop(0)
                running[task] = subprocess.Popen(
                    [*command, "--task", str(task)], env=dict(os.environ), preexec_fn=follow
                )
            time.sleep(0.02)
            for task in [task for task, process in running.items() if process.poll() is not None]:
                statuses[task] = running.pop(task).returncode
    finally:
        for process in running.values():
            process.terminate()
            process.wait()
    if reason or Interrupted.exit_status in statuses.values():
        raise Interrupted(f"stopped by {reason or 'a signal'}: the same command does what is missing")
    if failed := {task: status for task, status in statuses.items() if status}:
        kind = {error.exit_status: error for error in (InputError, SolutionError)}.get(
            min(failed.values()), RomflowError
        )
        raise kind(f"the tasks {', '.join(map(str, sorted(failed)))} failed, as reported above; the others are done")


def run_tasks(space: Workspace, verb: str, tasks: Sequence[int], task: Callable[[int], object], jobs: int) -> None:
    """`romflow VERB --task N` must do what `task(N)` does. Under MPI all ranks take one task at a time."""
    if jobs == 1 or len(tasks) < 2 or space.comm.size > 1 or launched_ranks():
        for number in tasks:
            task(number)
        return
    with tempfile.TemporaryDirectory(dir=space.output.root, prefix=".tasks-") as folder:
        _in_processes(space, _freeze(space, Path(folder), verb), tasks, jobs)


def _ranges(tasks: Sequence[int]) -> str:
    starts, ends = ([task for task in tasks if task + side not in tasks] for side in (-1, 1))
    return ",".join(f"{start}-{end}" if end > start else str(start) for start, end in zip(starts, ends, strict=True))


def _write_jobs(space: Workspace, verb: str, before: bool, tasks: Sequence[int]) -> Path:
    settings, sweep, jobs = space.case.slurm, verb == "sweep", space.output.root / "slurm"
    if "\\" in str(jobs.resolve()):
        raise InputError(f"SLURM cannot write logs to {jobs}, whose path holds a backslash: choose another --out")
    jobs.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=jobs, prefix=time.strftime(f"{verb}-%Y%m%dT%H%M%S-")))
    shutil.copymode(jobs, folder)
    shutil.copyfile(settings.script or shipped_folder("slurm") / "job.sbatch", folder / "job.sbatch")
    command = _freeze(space, folder, verb)

    def job(ranks: int, *arguments: str) -> list[str]:
        launcher = [*settings.launcher, "-n", str(ranks)] if ranks > 1 else []
        return [f"--ntasks={ranks}", "job.sbatch", *launcher, *command, *arguments]

    array = f"--array={_ranges(tasks)}" + (f"%{settings.at_once}" if settings.at_once else "")
    variables = {
        "options": settings.options,
        "before": job(settings.ranks, "--task", "prepare") if before else [],
        "array": [array, *job(settings.sweep_ranks if sweep else settings.ranks)] if tasks else [],
        "after": job(1, "--task", "collect") if sweep else job(settings.ranks),
    }
    lines = "".join(f"{name}=({shlex.join(words)})\n" for name, words in variables.items())
    write_text(folder / "submit.sh", (shipped_folder("slurm") / "submit.sh").read_text().replace("# JOBS\n", lines))
    return folder / "submit.sh"


def submit(space: Workspace, verb: str, before: bool, tasks: Sequence[int], dry_run: bool) -> None:
    """Submit the `tasks` as an array, after the offline stages if those come `before`, and then the last stage."""

    def work() -> None:
        script = _write_jobs(space, verb, before, tasks)
        if dry_run:
            log.info("%d tasks are missing. To submit them, run: bash %s", len(tasks), shlex.quote(str(script)))
            return
        if not shutil.which("sbatch"):
            raise InputError(f"there is no sbatch on PATH: run `bash {shlex.quote(str(script))}` where there is")
        result = subprocess.run(["bash", script], env=dict(os.environ), capture_output=True, text=True, check=False)
        if result.returncode:
            raise InputError(
                f"sbatch refused a job of {script}: {result.stderr.strip()}: check [slurm] in {space.source}"
            )
        log.info("%s\nTheir logs will be in %s", result.stdout.strip(), script.parent)

    on_root(space.comm, work)


def task_number(text: str, count: int) -> int:
    if not text.isdecimal() or int(text) >= count:
        raise InputError(f"--task {text}: this case has the tasks 0 to {count - 1}")
    return int(text)
