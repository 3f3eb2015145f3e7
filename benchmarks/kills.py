"""Kill a chain again and again with SIGKILL, and check that it loses nothing and ends as an unbroken one does.

    python benchmarks/kills.py [--kills 200] [--seed 0] [--folder out/kills]

A round takes `small_chain.toml` from its mesh to its export, through about 20 jobs on 1 to 3 ranks. Each job is killed,
whole or one rank of it, as it is about to make its so-manieth change to a stage's files, or a moment later. The seed
fixes those choices; the clock decides what exactly a job is doing by then. The same command goes on after a break.
"""

import argparse
import contextlib
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from chains import CASE, Ledger, Loss, checked_ledger, largest_difference
from runs import ENVIRONMENT, HERE, launcher

from romflow.errors import RomflowError
from romflow.store.files import read_json, write_json

#: In the order of the chain, with the kills that each gets in a round.
STAGES = {"mesh": 2, "startup": 2, "fom": 4, "pod": 3, "train/run": 1, "train/model": 3, "rom": 3, "export": 2}
MOST_RANKS = 3
WRITE_SECONDS = 0.002
# A job that is silent for so long hangs. The first may have to compile the kernels.
PATIENCE_SECONDS = 300.0
# Ranks that wait give way to the others, and the launcher ends the rest of a job at once.
SETTINGS = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "OPENBLAS_NUM_THREADS": "1",
}


class Aim(NamedTuple):
    """Where a job is to be killed."""

    stage: str
    change: int  #: after so many of rank 0's changes to the stage's files, at the next of the victim's
    delay: float  #: the seconds after that
    victim: int | None  #: a rank, or None for the whole job


@dataclass
class Progress:
    """What is kept between two jobs."""

    seed: int
    changes: dict[str, int]  #: how many an unbroken chain makes in each stage
    gaps: dict[str, float]  #: the mean seconds between them
    jobs: int = 0
    plan: list[str] = field(default_factory=list)  #: the stages of this round's coming kills
    in_round: bool = False
    ledger: Ledger = field(default_factory=dict)
    kills: list[dict[str, Any]] = field(default_factory=list)
    differences: list[float] = field(default_factory=list)  #: of each finished round from the unbroken chain


def stage_of(path: str) -> str | None:
    return next((stage for stage in STAGES if path.startswith(f"{stage}/")), None)


class Job:
    """The chain in `out`, on so many ranks."""

    def __init__(self, out: Path, ranks: int) -> None:
        self._log, pipe = out.with_name("job.log"), out.with_name("pipe")
        pipe.unlink(missing_ok=True)
        os.mkfifo(pipe)
        self._pipe, self._unread = os.open(pipe, os.O_RDWR), b""
        self.stage: str | None = None  #: that of the latest change
        self._ranks: dict[int, int] = {}  # descriptors of their processes, which cannot come to mean others
        command = [*launcher(ranks), sys.executable, HERE / "watched.py", pipe, CASE, out]
        # Open MPI cannot remove its own files when it is killed.
        self._scratch = tempfile.TemporaryDirectory(dir="/dev/shm", ignore_cleanup_errors=True)
        places = dict.fromkeys(("TMPDIR", "OMPI_MCA_btl_vader_backing_directory"), self._scratch.name)
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                command, env=ENVIRONMENT | SETTINGS | places, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self._end = os.pidfd_open(self._process.pid)

    def changes(self) -> Iterator[tuple[int, str]]:
        """The rank and the stage of each, until the job ends."""
        while True:
            while b"\n" in self._unread:
                line, _, self._unread = self._unread.partition(b"\n")
                rank, process, path = line.decode().split(" ", 2)
                if path == ".":
                    with contextlib.suppress(ProcessLookupError):
                        self._ranks[int(rank)] = os.pidfd_open(int(process))
                elif stage := stage_of(path):
                    self.stage = stage
                    yield int(rank), stage
            if not (ready := select.select([self._pipe, self._end], [], [], PATIENCE_SECONDS)[0]):
                raise Loss(f"the job hangs: see {self._log}")
            if self._pipe not in ready:
                return
            self._unread += os.read(self._pipe, 1 << 16)

    def kill(self, rank: int | None = None) -> None:
        for process in [self._end, *self._ranks.values()] if rank is None else [self._ranks[rank]]:
            with contextlib.suppress(ProcessLookupError):
                signal.pidfd_send_signal(process, signal.SIGKILL)

    def was_killed(self) -> bool:
        """Wait for its end, which must be a success if it is no kill."""
        for _ in self.changes():
            pass
        if (status := self._process.wait()) not in (0, -signal.SIGKILL, 128 + signal.SIGKILL):
            raise Loss(f"the job has failed with status {status}:\n{self._log.read_text()}")
        return status != 0

    def close(self) -> None:
        self.kill()
        self._process.wait()
        for process in self._ranks.values():
            select.select([process], [], [])
        for descriptor in (self._pipe, self._end, *self._ranks.values()):
            os.close(descriptor)
        self._scratch.cleanup()


def run_unbroken(out: Path, ranks: int) -> dict[str, list[float]]:
    """Returns the times of rank 0's changes in each stage."""
    times: dict[str, list[float]] = {}
    with contextlib.closing(Job(out, ranks)) as job:
        for rank, stage in job.changes():
            times.setdefault(stage, []).extend([time.perf_counter()] * (rank == 0))
        if job.was_killed():
            raise Loss("something else has killed the job")
    return times


def run_killed(out: Path, ranks: int, aim: Aim) -> str | None:
    """The stage in which the kill has landed, which is a later one if the job was past its aim. None if it was done."""
    order, seen = list(STAGES), 0
    with contextlib.closing(Job(out, ranks)) as job:
        for rank, stage in job.changes():
            # Of the ranks that write a file each, the victim may be later than rank 0.
            if stage == aim.stage and seen >= aim.change and (rank == (aim.victim or 0) or seen > aim.change + 1):
                break
            if order.index(stage) > order.index(aim.stage):
                break
            seen += stage == aim.stage and rank == 0
        else:
            job.was_killed()
            return None
        time.sleep(aim.delay)
        job.kill(aim.victim)
        return job.stage if job.was_killed() else None


def plan_round(kills: int, random: np.random.Generator) -> list[str]:
    """At most so many kills, with one in each stage before any has a second."""
    again = [stage for stage, count in STAGES.items() for _ in range(count - 1)]
    chosen = [*random.permutation(list(STAGES)).tolist(), *random.permutation(again).tolist()][:kills]
    return sorted(chosen, key=list(STAGES).index)


def temporary_files(out: Path) -> set[tuple[Path, int]]:
    return {(path, path.stat().st_mtime_ns) for path in out.rglob("*.part")}


def kill_once(progress: Progress, out: Path, ranks: int, random: np.random.Generator) -> None:
    stage = progress.plan.pop(0)
    change = int(random.uniform(0.0, progress.changes[stage] * 1.5 / (STAGES[stage] + 0.5)))
    # A short delay lands in the writing of that file, and a long one in the work after it.
    delay = random.uniform(0.0, 3.0 * progress.gaps[stage] if random.random() < 0.5 else WRITE_SECONDS)
    # Every other job on several ranks loses only one of them.
    victim = int(random.integers(ranks)) if ranks > 1 and sum(k["ranks"] > 1 for k in progress.kills) % 2 else None
    before = temporary_files(out)
    if landed := run_killed(out, ranks, Aim(stage, change, delay, victim)):
        kill = {"stage": landed, "ranks": ranks, "victim": victim, "writing": bool(temporary_files(out) - before)}
        progress.kills.append(kill)
        whom = "the job" if victim is None else f"rank {victim}"
        print(f"kill {len(progress.kills)}: {whom} in {landed}, on {ranks} rank(s)", flush=True)
    progress.ledger = checked_ledger(out, progress.ledger)


def finish_round(progress: Progress, out: Path, ranks: int) -> None:
    run_unbroken(out, ranks)
    checked_ledger(out, progress.ledger)
    progress.differences.append(largest_difference(out, out.with_name("unbroken")))
    progress.in_round, progress.ledger = False, {}
    print(f"round {len(progress.differences)}: within {progress.differences[-1]:.1e} of the unbroken chain", flush=True)


def first_progress(folder: Path, seed: int) -> Progress:
    if stored := read_json(folder / "progress.json"):
        del stored["format_version"]
        if stored["seed"] != seed:
            raise SystemExit(f"{folder} has kills with --seed {stored['seed']}: choose another --folder")
        return Progress(**stored)
    shutil.rmtree(folder / "unbroken", ignore_errors=True)
    times = run_unbroken(folder / "unbroken", 1)
    # The longest gap is a set-up, or the compilation of the kernels.
    gaps = {stage: float(np.sort(np.diff(times[stage]))[:-1].mean()) for stage in STAGES}
    return Progress(seed, {stage: len(times[stage]) for stage in STAGES}, gaps)


def print_counts(progress: Progress) -> None:
    titles = ["kills", "of one rank", "with a file half written", *(f"on {n + 1}" for n in range(MOST_RANKS))]
    print(f"\n{'':12}" + "".join(f"  {title}" for title in titles))
    for stage in (*STAGES, "all"):
        kills = [kill for kill in progress.kills if stage in (kill["stage"], "all")]
        ranks = Counter(kill["ranks"] for kill in kills)
        counts = [len(kills), sum(kill["victim"] is not None for kill in kills), sum(kill["writing"] for kill in kills)]
        counts += [ranks[n + 1] for n in range(MOST_RANKS)]
        print(f"{stage:12}" + "".join(f"{count:{len(title) + 2}}" for count, title in zip(counts, titles, strict=True)))
    print(
        f"No checkpointed row or snapshot was lost or changed. {len(progress.differences)} round(s) ended within "
        f"{max(progress.differences, default=0.0):.1e} of the unbroken chain."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path("out/kills"))
    options = parser.parse_args()
    (folder := options.folder.resolve()).mkdir(parents=True, exist_ok=True)
    progress, out = first_progress(folder, options.seed), folder / "killed"
    while progress.in_round or len(progress.kills) < options.kills:
        random = np.random.default_rng([progress.seed, progress.jobs])
        ranks = int(random.integers(MOST_RANKS)) + 1
        if not progress.in_round:
            shutil.rmtree(out, ignore_errors=True)
            progress.in_round, progress.plan = True, plan_round(options.kills - len(progress.kills), random)
        elif progress.plan:
            kill_once(progress, out, ranks, random)
        else:
            finish_round(progress, out, ranks)
        progress.jobs += 1
        write_json(folder / "progress.json", asdict(progress))
    print_counts(progress)


if __name__ == "__main__":
    try:
        main()
    except (Loss, RomflowError) as error:
        sys.exit(f"FAILED: {error}")
