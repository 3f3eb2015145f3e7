"""How the full model's time, memory and messages grow with the mesh and with the ranks.

python benchmarks/scaling.py
"""

import re
import tempfile
from pathlib import Path

from full_model import ours
from runs import ENVIRONMENT, HERE, cavity, run

CASE = HERE / "impulsive_cavity.toml"
# The large mesh has ten times the nodes of the small one, and more than the paper's.
SMALL, LARGE = 0.006, 0.00175


def sizes(folder: Path) -> None:
    for size in (SMALL, LARGE):
        for ranks in (1, 2):
            cost, summary = ours(folder, cavity(folder, size), ranks, dt=0.005 * size / SMALL)
            print(f"{summary['nodes']} nodes, {ranks} rank(s): {cost:.2f} microseconds per node and step", flush=True)


def memory(folder: Path) -> None:
    for ranks in (1, 2, 16):
        overrides = [f"mesh={cavity(folder, LARGE)}", "time.dt=0.0015", "time.end=0.009"]
        result = run("fom", CASE, folder / f"memory{ranks}", "fom", overrides, ranks)
        each = " ".join(f"{size / 1e6:.0f}" for size in result.resident)
        print(
            f"{ranks} rank(s): set-up {result.setup_seconds:.1f} s; while stepping "
            f"{sum(result.resident) / result.summary['nodes'] / 1e3:.1f} kB per node; MB on each rank: {each}",
            flush=True,
        )


def messages(folder: Path, ranks: int = 16, steps: int = 10) -> None:
    """PETSc counts the halo messages. Two runs' difference leaves out the set-up."""
    counts = []
    for length in (2, 2 + steps):
        overrides = [f"mesh={cavity(folder, SMALL)}", f"time.end={0.005 * length}"]
        ENVIRONMENT["PETSC_OPTIONS"] = "-log_view"
        result = run("fom", CASE, folder / f"messages{length}", "fom", overrides, ranks)
        del ENVIRONMENT["PETSC_OPTIONS"]
        totals = [
            re.search(rf"MPI (?:{name})[^:]*:(.*)", result.output)
            for name in ("Msg Count|Messages", "Msg Len|Message Lengths")
        ]
        iterations = [result.summary[f"{solver}_iterations"] for solver in ("newton", "gmres")]
        counts.append([*(float(found[1].split()[-1]) for found in totals if found), *iterations])
    sent, volume, newton, gmres = ((long - short) / steps for short, long in zip(*counts, strict=True))
    print(
        f"{result.summary['nodes'] // ranks} nodes on each of {ranks} ranks, each step: "
        f"{sent / ranks:.0f} halo messages per rank, of {volume / sent:.0f} bytes on average; "
        f"{newton:.1f} Newton and {gmres:.1f} GMRES iterations"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for part in (sizes, memory, messages):
            part(Path(name))
