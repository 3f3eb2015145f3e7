"""The paper's cavity at the paper's size, over the window of its GNAT runs: the full model, POD, GNAT and LSPG.

    python benchmarks/paper.py FOLDER [coarse] [fom] [pod] [train] [gnat] [lspg] [report]

It takes two cores, and docs/study.md has its time and disk. The same command goes on after a break.
"""

import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from runs import ENVIRONMENT, HERE, ROMFLOW, launcher

CASE = HERE.parent / "configs" / "cavity_paper.toml"
#: The transient passes on a mesh with an eighth of the nodes.
COARSE = [
    'mesh={shape="cavity", size=0.006, growth=0.1}',
    *("startup.steady_iterations=20", "startup.dt=0.01", "time.end=0.033"),
]
#: The modes and the reduced step are those of the paper's best GNAT run. Training does not see the last eighth.
FINE = [
    *("startup.steady_iterations=0", "startup.transient=0.66", "time.end=12.1", "snapshots.every=4", "sweep={}"),
    *("pod={end=10.56, modes=179}", "hyper={dt=0.0132, attempts=1, spare_methods=[]}"),
    'rom={methods=["gnat"], dt=0.0132}',
]


class Step(NamedTuple):
    command: str
    ranks: int
    folders: list[str]  #: that it writes, under FOLDER. The last has its summary.


STEPS = {
    "coarse": Step("fom", 1, ["coarse/mesh", "coarse/fom", "coarse/startup/steady", "coarse/startup/transient"]),
    "fom": Step("fom", 2, ["fine/mesh", "fine/startup", "fine/fom"]),
    "pod": Step("pod", 2, ["fine/pod"]),
    "train": Step("train", 2, ["fine/train/run", "fine/train/model"]),
    "gnat": Step("rom", 1, ["fine/rom/gnat"]),
    "lspg": Step("rom --method lspg --set rom.end=5.5 --set rom.jacobian_steps=8", 2, ["fine/rom/lspg"]),
    "report": Step("report", 1, ["fine/report"]),
}


def read(path: Path) -> dict:
    return json.loads(path.read_text()) if path.exists() else {}


def take(name: str, folder: Path) -> None:
    """Run a step, and add its wall time and its largest rank's peak of memory to those of earlier attempts."""
    step, costs = STEPS[name], read(path := folder / f"{name}.json")
    keys = COARSE if name == "coarse" else [f"startup.solution={folder / 'coarse'}", *FINE]
    verb, *options = step.command.split()
    command = [*launcher(step.ranks), ROMFLOW, verb, CASE, "--out", folder / Path(step.folders[0]).parts[0]]
    start = time.perf_counter()
    job = subprocess.Popen([*command, *(word for key in keys for word in ("--set", key)), *options], env=ENVIRONMENT)
    _, status, usage = os.wait4(job.pid, 0)
    job.returncode = os.waitstatus_to_exitcode(status)
    seconds, peak = costs.get("seconds", 0.0) + time.perf_counter() - start, 1024 * usage.ru_maxrss
    # A reduced model that blows up is a result.
    done = job.returncode == 0 or (job.returncode == 3 and verb != "fom")
    path.write_text(json.dumps({"seconds": seconds, "peak": max(peak, costs.get("peak", 0)), "done": done}))
    if not done:
        raise SystemExit(f"the step '{name}' has ended with status {job.returncode}")


def print_results(folder: Path) -> None:
    full = read(folder / "fine" / "fom" / "summary.json")
    for name, step in STEPS.items():
        if not (costs := read(folder / f"{name}.json")):
            continue
        disk = sum(path.stat().st_size for each in step.folders for path in (folder / each).rglob("*"))
        figures = f"{costs['seconds'] / 60:.1f} minutes, {costs['peak'] / 1e9:.1f} GB on a rank, {disk / 1e9:.2f} GB"
        print(f"{name} on {step.ranks} rank(s): {figures} of disk")
        summary = read(folder / step.folders[-1] / "summary.json")
        facts = ("status", "nodes", "steps", "time", "core_seconds", "modes", "energy", "methods")
        print("  ", {key: summary[key] for key in facts if key in summary})
        if "errors" in summary:
            print(f"   speed-up {full['core_seconds'] / full['time'] * summary['time'] / summary['core_seconds']:.3g}")
        for kind in ("errors", "replay_errors", "prediction_errors"):
            for output, errors in summary.get(kind, {}).items():
                print(f"   {kind}, {output}:", ", ".join(f"{key} {value:.2%}" for key, value in errors.items()))
    print("The full model's outputs:", full.get("outputs"))
    if (table := folder / "fine" / "report" / "runs.csv").exists():
        print(*(row for row in csv.DictReader(table.read_text().splitlines()) if row["name"] == "dmd"))


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(STEPS):
        raise SystemExit(__doc__)
    (home := Path(sys.argv[1]).resolve()).mkdir(parents=True, exist_ok=True)
    for each in sys.argv[2:] or STEPS:
        if not read(home / f"{each}.json").get("done"):
            take(each, home)
    print_results(home)
