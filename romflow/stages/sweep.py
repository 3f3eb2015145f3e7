"""A sweep over methods, basis sizes and time steps: its tasks, and the collection of their results."""

import functools
import logging
from typing import Literal, NamedTuple, cast

import numpy as np

from romflow.analysis.time_step import FEWEST_SNAPSHOTS
from romflow.basis.spectrum import Spectrum
from romflow.case.schema import Case
from romflow.errors import InputError
from romflow.parallel import on_root
from romflow.pipeline.records import read_record
from romflow.pipeline.slurm import SlurmJob, Submission, submit
from romflow.pipeline.stage import Stale
from romflow.pipeline.summaries import RunSummary
from romflow.pipeline.tasks import run_tasks, task_number
from romflow.results.sweep import SweepRun, tabulate
from romflow.rom.hyper import DEFAULT_METHOD, HYPER_REDUCTIONS
from romflow.rom.tuning.result import tuned_modes
from romflow.stages.chain import offline_finished, run_offline
from romflow.stages.fom import FullRun, Variant, fom_stages, run_fom
from romflow.stages.records import BasisInputs, FullRunInputs
from romflow.stages.rom import RomStage, folder_name
from romflow.stages.sources import projection_variants, source_of
from romflow.stages.workspace import Workspace
from romflow.store.bases import load_metadata
from romflow.store.files import read_json
from romflow.store.histories import read_history

log = logging.getLogger("romflow")

_DEFAULT_MULTIPLES = (0.5, 1.0, 2.0, 4.0, 8.0)


class Task(NamedTuple):
    method: str
    modes: int | None
    energy: float | None  #: stands for `modes`, which only the basis can tell
    dt: float | Literal["auto"]


def sweep_tasks(case: Case) -> list[Task]:
    """They follow from the case alone, so an array can be submitted before there is a basis. Long ones go first."""
    sweep = case.sweep
    assert case.time.dt
    advisable = not case.scheme(case.rom_scheme).explicit and case.snapshot_count + 1 >= FEWEST_SNAPSHOTS
    automatic: list[Literal["auto"]] = ["auto"] if advisable else []
    steps = sweep.dt or (*automatic, *(float(f"{factor * case.time.dt:.12g}") for factor in _DEFAULT_MULTIPLES))
    sizes = [*((modes, None) for modes in sweep.modes), *((None, energy) for energy in sweep.energy)]
    tasks = [
        Task(method, *((None, None) if method == "fom" else size), dt)
        for dt in sorted(steps, key=lambda dt: np.inf if dt == "auto" else dt)
        for method in sweep.methods or case.rom.methods
        for size in sizes[::-1] or [(case.rom.modes, None)]
        if (method, dt) != ("fom", "auto")
    ]
    return list(dict.fromkeys(tasks))


class Sweep:
    """A case's numbered tasks. A blow-up is a result."""

    def __init__(self, workspace: Workspace) -> None:
        if workspace.case.time.steady:
            raise InputError(f"{workspace.source}: a sweep varies the time step, and time.scheme is 'steady'")
        self._workspace, self.tasks = workspace, sweep_tasks(workspace.case)
        methods = {task.method for task in self.tasks}
        self._offline = {"basis": methods != {"fom"}, "training": bool(methods & set(HYPER_REDUCTIONS))}
        self._size = functools.cache(self._find_size)

    def _find_size(self, modes: int | None, energy: float | None) -> int:
        workspace = self._workspace
        _, stored = workspace.earlier(workspace.basis_path.parent, BasisInputs)
        if energy:
            values = on_root(workspace.comm, lambda: load_metadata(workspace.basis_path)).singular_values
            modes = Spectrum.stored(values, stored["modes"], stored["energy"]).size(energy, None) or len(values) + 1
        if (modes := modes or stored["modes"]) > stored["modes"]:
            raise InputError(
                f"{workspace.source}: [sweep] asks for {modes} modes, but only {stored['modes']} are stored: "
                "raise pod.modes or pod.energy"
            )
        return modes

    def _is_tuned(self, task: Task) -> bool:
        return self._workspace.case.tunes and task.method == DEFAULT_METHOD

    def _variant(self, task: Task) -> Variant:
        case = self._workspace.case
        name = folder_name(case.run_name("fom", case.rom_scheme, task.dt))
        return Variant(self._workspace.out / "sweep" / name, case.rom_scheme, float(task.dt), case.rom.end)

    def _stage(self, number: int) -> FullRun | RomStage | None:
        """None if an earlier task turns out to have the same basis size, and so is the same run."""
        task = self.tasks[number]
        if task.method == "fom":
            return fom_stages(self._workspace, self._variant(task))[-1]
        case = self._workspace.case
        if self._is_tuned(task):
            name = case.run_name(f"{task.method}-{task.modes or 'tuned'}", case.rom.scheme, task.dt)
            return RomStage(self._workspace.with_rom(modes=task.modes, dt=task.dt), task.method, name)
        modes = self._size(task.modes, task.energy)
        twins = [other for other in self.tasks[:number] if (other.method, other.dt) == (task.method, task.dt)]
        if any(self._size(other.modes, other.energy) == modes for other in twins):
            return None
        name = case.run_name(f"{task.method}-{modes}", case.rom_scheme, task.dt)
        return RomStage(self._workspace.with_rom(modes=modes, dt=task.dt), task.method, name)

    def prepare(self) -> bool:
        """Run the offline stages. Returns whether training has failed."""
        _, untrained = run_offline(self._workspace, **self._offline)
        for task in self.tasks:
            if self._is_tuned(task):
                if not untrained and (tuning := source_of(self._workspace, task.method).tuning):
                    tuned_modes(tuning, task.modes, f"{self._workspace.source}: sweep.modes")
            elif task.method != "fom":
                self._size(task.modes, task.energy)
        return untrained

    def run_task(self, number: int) -> None:
        if self.tasks[number].method == "fom":
            run_fom(self._workspace, self._variant(self.tasks[number]))
        elif stage := self._stage(number):
            stage.run()

    def _stages(self) -> tuple[dict[int, FullRun | RomStage], list[int]]:
        """The finished stages by their tasks' numbers, and the numbers of the missing ones."""
        finished, missing = {}, []
        for number in range(len(self.tasks)):
            try:
                stage = self._stage(number)
            except Stale:
                # Without a basis it has no size, and so no folder.
                missing.append(number)
                continue
            if stage and stage.stored():
                finished[number] = stage
            elif stage:
                missing.append(number)
        return finished, missing

    def _full_run(self) -> SweepRun | None:
        """On rank 0."""
        folder = self._workspace.out / "fom"
        record, summary = read_record(folder, FullRunInputs), read_json(folder / "summary.json")
        history = self._workspace.truth(folder, record) if record else {}
        return SweepRun("fom", cast(RunSummary, summary), history) if summary and history else None

    def collect(self) -> None:
        workspace, (finished, missing) = self._workspace, self._stages()
        if not finished:
            command = f"romflow sweep {workspace.source}"
            raise InputError(f"{workspace.out} holds no run of this sweep: run `{command}` first")
        variants = projection_variants({stage.label: stage.inputs for stage in finished.values()})
        summaries = {number: summary for number, stage in finished.items() if (summary := stage.result())}

        def write() -> None:
            done = [
                SweepRun(finished[k].label, summary, read_history(finished[k].folder), self.tasks[k].dt == "auto")
                for k, summary in summaries.items()
            ]
            absent = [self.tasks[number] for number in missing]
            rows = [{"method": t.method, "modes": t.modes, "dt": None if t.dt == "auto" else t.dt} for t in absent]
            tabulate(workspace.case, workspace.out / "sweep", self._full_run(), done, rows, variants)

        with workspace.output.writing(workspace.out / "sweep"):
            on_root(workspace.comm, write)
        if missing:
            log.warning("%d runs are missing or unfinished: the same sweep again does those alone", len(missing))

    def submit(self, dry_run: bool) -> None:
        workspace, slurm = self._workspace, self._workspace.case.slurm
        ready = offline_finished(workspace, **self._offline)
        submission = Submission(
            "sweep",
            workspace.command("sweep"),
            before=None if ready else SlurmJob(slurm.ranks, ["--task", "prepare"]),
            array=SlurmJob(slurm.sweep_ranks),
            tasks=self._stages()[1] if ready else range(len(self.tasks)),
            after=SlurmJob(1, ["--task", "collect"]),
        )
        on_root(workspace.comm, lambda: submit(submission, slurm, workspace.output.root / "slurm", dry_run))

    def run(self, jobs: int) -> None:
        workspace, untrained, missing = self._workspace, self.prepare(), self._stages()[1]
        log.info("sweep: %d of %d runs are stored", len(self.tasks) - len(missing), len(self.tasks))
        possible = [number for number in missing if not (untrained and self.tasks[number].method in HYPER_REDUCTIONS)]
        run_tasks(workspace.output, workspace.command("sweep"), possible, self.run_task, jobs)
        self.collect()


def run_sweep(workspace: Workspace, part: str | None, jobs: int, slurm: bool, dry_run: bool) -> None:
    """`part` is "prepare", a task's number or "collect"; None is all of them."""
    sweep = Sweep(workspace)
    if part == "prepare":
        sweep.prepare()
    elif part == "collect":
        sweep.collect()
    elif part is not None:
        sweep.run_task(task_number(part, len(sweep.tasks)))
    elif slurm or dry_run:
        sweep.submit(dry_run)
    else:
        sweep.run(jobs)
