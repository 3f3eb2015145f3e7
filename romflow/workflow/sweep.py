"""A sweep over methods, basis sizes and time steps: its tasks, and the collection of their results."""

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from romflow.analysis.convergence import verify
from romflow.analysis.time_step import FEWEST_SNAPSHOTS
from romflow.case.reduction import HYPER_REDUCED, Method
from romflow.case.schema import Case
from romflow.errors import InputError
from romflow.parallel import on_root
from romflow.rom.parameters import label
from romflow.store.files import read_json, write_table
from romflow.store.segments import read_history
from romflow.store.spaces import load_pedigree
from romflow.workflow.chain import run_offline
from romflow.workflow.fom import Variant, run_fom
from romflow.workflow.records import Summary
from romflow.workflow.results import History, history_errors, main_output
from romflow.workflow.rom import rom_folder, run_rom
from romflow.workflow.tables import Row, print_table, run_row
from romflow.workflow.tasks import run_tasks, submit, task_number, unfinished
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

_DEFAULT_MULTIPLES = (0.5, 1.0, 2.0, 4.0, 8.0)


class Task(NamedTuple):
    method: Method | Literal["fom"]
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


def _modes(space: Workspace, task: Task) -> int:
    _, stored = space.earlier(space.basis_path.parent, "pod")
    modes = task.modes or stored["modes"]
    if task.energy:
        values = on_root(space.comm, lambda: load_pedigree(space.basis_path)).singular_values
        lost = 1.0 - stored["energy"] * np.cumsum(values**2) / np.sum(values[: stored["modes"]] ** 2)
        modes = 1 + int(np.count_nonzero(lost > (1.0 - task.energy) * (1.0 + 1e-9) + 1e-15))
    if modes > stored["modes"]:
        raise InputError(
            f"{space.source}: [sweep] asks for {modes} modes, but only {stored['modes']} are stored: "
            "raise pod.modes or pod.energy"
        )
    return modes


def run_task(space: Workspace, task: Task) -> tuple[Path, Summary]:
    case = space.case
    point = label({name: getattr(case.flow, name) for name in sorted(case.parameters.ranges)})
    suffix = "".join(f"-{word}" for word in (case.rom_scheme, f"dt{task.dt}", point) if word and word != "bdf2")
    if task.method == "fom":
        folder = space.out / "sweep" / rom_folder(space, f"fom{suffix}").name
        return folder, run_fom(space, Variant(folder, case.rom_scheme, float(task.dt), case.rom.end))
    modes = _modes(space, task)
    name = f"{task.method}-{modes}{suffix}"
    return rom_folder(space, name), run_rom(space.changed(rom={"modes": modes, "dt": task.dt}), task.method, name)


def _repeats(space: Workspace, tasks: Sequence[Task], number: int) -> bool:
    """Whether an earlier task turns out to have the same basis size, and so is the same run."""
    task = tasks[number]
    twins = [other for other in tasks[:number] if (other.method, other.dt) == (task.method, task.dt)]
    return any(_modes(space, other) == _modes(space, task) for other in twins)


def _prepare(space: Workspace) -> Collection[str]:
    """Returns the methods that could not be trained."""
    tasks = sweep_tasks(space.case)
    methods = {task.method for task in tasks}
    untrained = run_offline(space, methods != {"fom"}, bool(methods & set(HYPER_REDUCED)))
    for task in dict.fromkeys(task._replace(dt="auto") for task in tasks if task.method != "fom"):
        _modes(space, task)
    return untrained


def verification_rows(rows: Sequence[Row], histories: Sequence[History], output: str) -> list[Row]:
    """The observed order of each method and basis size, from its completed runs."""
    series: dict[tuple[str, int | None, str | None], dict[float, tuple[np.ndarray, np.ndarray]]] = defaultdict(dict)
    for row, history in zip(rows, histories, strict=True):
        if row["status"] == "completed":
            series[row["method"], row["modes"], row.get("variant")][row["dt"]] = history["time"], history[output]
    return [
        {"method": method, "modes": modes} | result._asdict()
        for (method, modes, _), runs in series.items()
        for result in verify(runs)
    ]


def _tabulate(space: Workspace, done: list[tuple[Task, Path, Summary]], missing: list[Task]) -> None:
    output, folder = main_output(space.case), space.out / "sweep"
    full, truth = read_json(space.out / "fom" / "summary.json"), read_history(space.out / "fom")
    histories = [read_history(place) for _, place, _ in done]
    finer = [(s["dt"], k) for k, (task, _, s) in enumerate(done) if task.method == "fom" and s["status"] == "completed"]
    rows = []
    for (task, place, summary), history in zip(done, histories, strict=True):
        summary = summary | ({"errors": history_errors(history, truth)} if task.method == "fom" else {})
        row = run_row(summary, full, output, not space.case.parametric)
        if finer and not space.case.parametric:
            row["finest_error"] = history_errors(history, histories[min(finer)[1]])[output]["fluctuation"]
        rows.append(row | {"automatic": task.dt == "auto", "folder": space.output.label(place)})
    verification = verification_rows(rows, histories, output)
    rows += [
        {"method": t.method, "modes": t.modes, "dt": None if t.dt == "auto" else t.dt, "status": "missing"}
        for t in missing
    ]
    rows.sort(key=lambda row: (row["method"], row["modes"] or 0, row["dt"] or 0.0))
    folder.mkdir(exist_ok=True)
    write_table(folder / "results.csv", rows)
    write_table(folder / "verification.csv", verification)
    marked = [row | {"status": row["status"] + ", automatic step" * row.get("automatic", False)} for row in rows]
    print_table(f"The sweep, by {output}", marked)
    if of_full := [row for row in verification if row["method"] == "full model"]:
        print_table("The full model's convergence with the time step", of_full)
    log.info("Results: %s", folder / "results.csv")


def _collect(space: Workspace) -> None:
    tasks, done = sweep_tasks(space.case), []

    def gather(number: int) -> None:
        if not _repeats(space, tasks, number):
            done.append((tasks[number], *run_task(space, tasks[number])))

    missing = [tasks[number] for number in unfinished(space, len(tasks), gather)]
    if not done:
        raise InputError(f"{space.out} holds no run of this sweep: run `romflow sweep {space.source}` first")
    with space.output.writing(space.out / "sweep"):
        on_root(space.comm, lambda: _tabulate(space, done, missing))
    if missing:
        log.warning("%d runs are missing or unfinished: the same sweep again does those alone", len(missing))


def run_sweep(space: Workspace, part: str | None, jobs: int, slurm: bool, dry_run: bool) -> None:
    """`part` is "prepare", a task's number or "collect"; None is all of them. A blow-up is a result."""
    if space.case.time.steady:
        raise InputError(f"{space.source}: a sweep varies the time step, and time.scheme is 'steady'")
    tasks = sweep_tasks(space.case)

    def numbered(number: int) -> None:
        if not _repeats(space, tasks, number):
            run_task(space, tasks[number])

    if part == "prepare":
        _prepare(space)
    elif part == "collect":
        _collect(space)
    elif part is not None:
        numbered(task_number(part, len(tasks)))
    elif slurm or dry_run:
        before = bool(unfinished(space, 1, lambda _: _prepare(space)))
        missing = list(range(len(tasks))) if before else unfinished(space, len(tasks), numbered)
        submit(space, "sweep", before, missing, dry_run)
    else:
        untrained, missing = _prepare(space), unfinished(space, len(tasks), numbered)
        log.info("sweep: %d of %d runs are stored", len(tasks) - len(missing), len(tasks))
        run_tasks(space, "sweep", [k for k in missing if tasks[k].method not in untrained], numbered, jobs)
        _collect(space)
