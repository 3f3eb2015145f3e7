"""Time the RAE 2822 until lift and drag stay within 0.1% of their final values, beside SU2 if `SU2_CFD` is on PATH.

    python benchmarks/steady_solver.py [--mesh mesh_RAE2822_turb.su2] [--su2-settings su2_rae2822.cfg]

Each code first runs to convergence, which shows at which iteration that is. It is then run up to that iteration five
times, in turn with the other. The medians are of the iterations alone, and of the whole command.
"""

import argparse
import csv
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from runs import ENVIRONMENT, HERE, ROMFLOW, read_summary

SHARED = HERE.parents[1] / "shared"
REPEATS, WITHIN, UNLIMITED = 5, 1e-3, 2500


class Outcome(NamedTuple):
    forces: np.ndarray  #: (rows, 2) lift and drag, after 1, 2, ... iterations
    iterating: float
    command: float


def _timed(command: list[str], folder: Path) -> float:
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    # romflow's status is 3 when it stops short of convergence.
    if done.returncode not in (0, 3):
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - start


def _columns(path: Path, *names: str) -> np.ndarray:
    with path.open() as file:
        header, *rows = csv.reader(file)
    return np.array(rows, dtype=float)[:, [[each.strip(' "') for each in header].index(name) for name in names]]


def ours(mesh: Path, folder: Path, iterations: int) -> Outcome:
    options = ["--out", "out", "--set", f"mesh={mesh}", "--set", f"time.max_iterations={iterations}"]
    seconds = _timed([ROMFLOW, "fom", str(HERE.parent / "tests" / "cases" / "rae2822.toml"), *options], folder)
    summary = read_summary(folder / "out" / "fom")
    return Outcome(_columns(folder / "out" / "fom" / "history.csv", "cl", "cd")[1:], summary["solve_seconds"], seconds)


def su2(mesh: Path, settings: Path, folder: Path, iterations: int) -> Outcome:
    text = re.sub(r"(?m)^ITER.*", f"ITER= {iterations}", settings.read_text())
    (folder / "su2.cfg").write_text(re.sub(r"(?m)^MESH_FILENAME.*", f"MESH_FILENAME= {mesh}", text))
    seconds = _timed(["SU2_CFD", "su2.cfg"], folder)
    table = _columns(folder / "history.csv", "CL", "CD", "Time(sec)")
    # Its time is the mean of the iterations so far.
    return Outcome(table[:, :2], table[-1, 2] * len(table), seconds)


def fresh(code: Callable[[Path, int], Outcome], iterations: int) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        return code(Path(folder), iterations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", type=Path, default=SHARED / "data" / "su2" / "mesh_RAE2822_turb.su2")
    parser.add_argument("--su2-settings", type=Path, default=SHARED / "bench" / "su2_rae2822.cfg")
    arguments = parser.parse_args()
    if not (mesh := arguments.mesh.resolve()).exists():
        raise SystemExit(f"there is no file {mesh}: give --mesh")
    codes: dict[str, Callable[[Path, int], Outcome]] = {"romflow": lambda *rest: ours(mesh, *rest)}
    if shutil.which("SU2_CFD") and arguments.su2_settings.exists():
        codes["SU2"] = lambda *rest: su2(mesh, arguments.su2_settings, *rest)
    else:
        print("SU2 is not timed: that needs SU2_CFD on PATH, and its settings.")
    needed = {}
    for name, code in codes.items():
        forces, seconds, _ = fresh(code, UNLIMITED)
        needed[name] = int(np.flatnonzero((np.abs(forces / forces[-1] - 1.0) > WITHIN).any(axis=1))[-1]) + 2
        print(
            f"{name}: CL {forces[-1, 0]:.4f}, CD {forces[-1, 1]:.5f} after {len(forces)} iterations in {seconds:.1f} s"
        )
    times = np.median([[fresh(code, needed[name])[1:] for name, code in codes.items()] for _ in range(REPEATS)], axis=0)
    for name, (iterating, command) in zip(codes, times, strict=True):
        print(f"{name}: within 0.1% after {needed[name]} iterations in {iterating:.2f} s; the command {command:.2f} s")
    if len(times) > 1:
        print("SU2 takes {:.1f} times as long to iterate, and {:.1f} times as long in all".format(*times[1] / times[0]))


if __name__ == "__main__":
    main()
