"""GNAT's step on meshes of two sizes.

python benchmarks/reduced_model.py FOLDER
"""

import shutil
import sys
from pathlib import Path

from runs import HERE, Run, cavity, read_summary, run
from scaling import LARGE, SMALL

CASE = HERE.parent / "configs" / "cavity.toml"


def trained(folder: Path, size: float) -> tuple[Path, list[str]]:
    """The output folder and the settings, with one basis size, sample size and CFL number for every mesh."""
    out, dt = folder / f"size{size}", 0.005 * size / SMALL
    settings = [f"mesh={cavity(folder, size)}", "startup={}", f"time.dt={dt}", f"time.end={80 * dt}"]
    settings += ["pod.modes=40", "pod.scaling=variable", "space.dissipation=1", "rom.methods=[]"]
    settings += ["hyper.sample_nodes=160", "hyper.attempts=1"]
    run("run", CASE, out, "fom", settings, ranks=2)
    return out, settings


def mesh_size(folder: Path) -> None:
    """The meshes take turns, so that a drift of the machine's speed falls on both."""
    cases = dict(trained(folder, size) for size in (SMALL, LARGE))
    results: dict[Path, list[Run]] = {out: [] for out in cases}
    for _ in range(5):
        for out, settings in cases.items():
            shutil.rmtree(out / "rom", ignore_errors=True)
            results[out].append(run("rom --method gnat", CASE, out, "rom/gnat", settings))
    for out, runs in results.items():
        reduced, _, (resident,), *_ = sorted(runs, key=lambda result: result.summary["solve_seconds"])[2]
        if reduced["status"] != "completed":
            raise SystemExit(f"GNAT failed {reduced['message']}")
        print(
            f"{read_summary(out / 'fom')['nodes']} nodes, {reduced['nodes']} of them in the sample mesh: "
            f"{1e3 * reduced['solve_seconds'] / reduced['steps']:.2f} ms a step (median of 5) with "
            f"{reduced['gauss_newton_iterations'] / reduced['steps']:.2f} iterations, in {resident / 1e6:.0f} MB"
        )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    mesh_size(Path(sys.argv[1]).resolve())
