"""GNAT's step on meshes of two sizes.

python benchmarks/reduced_model.py FOLDER
"""

import shutil
import sys
from pathlib import Path

from runs import HERE, cavity, read_summary, run
from scaling import LARGE, SMALL


def mesh_size(folder: Path) -> None:
    """The same basis size, sample size and CFL number."""
    for size in (SMALL, LARGE):
        case, out, dt = HERE.parent / "configs" / "cavity.toml", folder / f"size{size}", 0.005 * size / SMALL
        settings = [
            f"mesh={cavity(folder, size)}",
            "startup={}",
            f"time.dt={dt}",
            f"time.end={80 * dt}",
            "pod.modes=40",
            "pod.scaling=variable",
        ]
        settings += ["space.dissipation=1", "rom.methods=[]", "hyper.sample_nodes=160", "hyper.attempts=1"]
        run("run", case, out, "fom", settings, ranks=2)
        results = []
        for _ in range(5):
            shutil.rmtree(out / "rom", ignore_errors=True)
            results.append(run("rom --method gnat", case, out, "rom/gnat", settings))
        reduced, _, (resident,), *_ = min(results, key=lambda result: result.summary["solve_seconds"])
        if reduced["status"] != "completed":
            raise SystemExit(f"GNAT failed {reduced['message']}")
        print(
            f"{read_summary(out / 'fom')['nodes']} nodes, {reduced['nodes']} of them in the sample mesh: "
            f"{1e3 * reduced['solve_seconds'] / reduced['steps']:.2f} ms a step (best of 5) with "
            f"{reduced['gauss_newton_iterations'] / reduced['steps']:.2f} iterations, in {resident / 1e6:.0f} MB"
        )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    mesh_size(Path(sys.argv[1]).resolve())
