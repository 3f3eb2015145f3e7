"""Time a step of the full model on one and two ranks, beside SU2's if `SU2_CFD` is on PATH.

    python benchmarks/full_model.py [--mesh cavity_21k.su2] [--su2-settings su2_cavity.cfg]

Both codes are timed over steps 3 to 22 from the free stream, as the difference between a run of 22 steps and one of 2.
Each is the best of three such pairs.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from runs import ENVIRONMENT, HERE, ROMFLOW, cavity, launcher, run

BENCH = HERE.parents[1] / "shared" / "bench"
STEPS, REPEATS = (2, 22), 3


def ours(folder: Path, mesh: Path, ranks: int, dt: float = 0.005) -> tuple[float, dict[str, float]]:
    """Microseconds per node and step, snapshots included, and the longer run's summary."""
    seconds = []
    for steps in STEPS:
        with tempfile.TemporaryDirectory(dir=folder) as out:
            overrides = [f"mesh={mesh}", f"time.dt={dt}", f"time.end={dt * steps}"]
            summary = run("fom", HERE / "impulsive_cavity.toml", Path(out), "fom", overrides, ranks).summary
        seconds.append(summary["solve_seconds"])
    return 1e6 * (seconds[1] - seconds[0]) / (STEPS[1] - STEPS[0]) / summary["nodes"], summary


def su2(folder: Path, mesh: Path, settings: Path, ranks: int) -> float:
    """Seconds per step."""
    seconds = []
    for steps in STEPS:
        text = re.sub(r"(?m)^TIME_ITER.*", f"TIME_ITER= {steps}", settings.read_text())
        (folder / "su2.cfg").write_text(re.sub(r"(?m)^MESH_FILENAME.*", f"MESH_FILENAME= {mesh}", text))
        start = time.perf_counter()
        command = [*launcher(ranks), "SU2_CFD", "su2.cfg"]
        subprocess.run(command, cwd=folder, env=ENVIRONMENT, check=True, stdout=subprocess.DEVNULL)
        seconds.append(time.perf_counter() - start)
    return (seconds[1] - seconds[0]) / (STEPS[1] - STEPS[0])


def start_up(folder: Path) -> None:
    start = time.perf_counter()
    subprocess.run([ROMFLOW, "--help"], check=True, stdout=subprocess.DEVNULL)
    print(f"romflow --help: {time.perf_counter() - start:.2f} s")
    short = ["startup={}", "time.end=0.2"]
    runs = [
        run("fom", HERE.parent / "configs" / "cavity.toml", folder / name, "fom", short) for name in ("cold", "warm")
    ]
    print(f"warm start to the first step on the mesh of cavity.toml: {runs[1].setup_seconds:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", type=Path, default=BENCH / "cavity_21k.su2")
    parser.add_argument("--su2-settings", type=Path, default=BENCH / "su2_cavity.cfg")
    arguments = parser.parse_args()
    with_su2 = bool(shutil.which("SU2_CFD")) and arguments.su2_settings.exists() and arguments.mesh.exists()
    if not with_su2:
        print("SU2 is not timed: that needs SU2_CFD on PATH, the mesh and SU2's settings.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        start_up(folder)
        mesh = arguments.mesh.resolve() if arguments.mesh.exists() else cavity(folder, 0.006)
        for ranks in (1, 2):
            cost, summary = min((ours(folder, mesh, ranks) for _ in range(REPEATS)), key=lambda result: result[0])
            line = f"{summary['nodes']} nodes, {ranks} rank(s): {cost:.2f} microseconds per node and step, "
            line += f"{summary['gmres_iterations'] / STEPS[1]:.1f} GMRES iterations a step"
            if with_su2:
                theirs = min(su2(folder, mesh, arguments.su2_settings, ranks) for _ in range(REPEATS))
                theirs *= 1e6 / summary["nodes"]
                line += f"; SU2 {theirs:.1f}, which is {theirs / cost:.1f} times as long"
            print(line, flush=True)


if __name__ == "__main__":
    main()
