"""Whether any rank is special: each one's peak memory and written bytes in every stage, from a stored mesh on.

python benchmarks/ranks.py FOLDER [RANKS ...]

The mesh has over 300,000 nodes, and the default is 8 and 16 ranks. They may share the cores, since nothing is timed.
"""

import atexit
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from runs import ENVIRONMENT, HERE, ROMFLOW, cavity, launcher

SIZE = 0.00145
KEYS = ["time.dt=0.001", "time.end=0.012", "pod.modes=6", "rom.methods=gnat", "hyper.attempts=1"]
STAGES = ("fom", "pod", "train", "rom", "export --every 4")


def as_rank(folder: Path, arguments: list[str]) -> None:
    """Run a command, and leave this process's peak of resident memory and its written bytes in a file."""
    from romflow.cli.main import main

    def report() -> None:
        text = Path("/proc/self/status").read_text() + Path("/proc/self/io").read_text()
        peak, written = (int(re.findall(rf"{name}:\s*(\d+)", text)[0]) for name in ("VmHWM", "wchar"))
        (folder / f"{rank:05d}").write_text(f"{1024 * peak} {written}")

    try:
        main(arguments)
    finally:
        rank = sys.modules["mpi4py.MPI"].COMM_WORLD.rank
        atexit.register(report)


def measure(stage: str, options: list[str], folder: Path, ranks: int) -> np.ndarray:
    """(2, ranks) the peaks and the written bytes."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    command = [*launcher(ranks), sys.executable, __file__, "--as-rank", str(folder), *stage.split(), *options]
    subprocess.run(command, env=ENVIRONMENT | {"OMPI_MCA_mpi_yield_when_idle": "1"}, check=True, stdout=subprocess.PIPE)
    return np.array([np.loadtxt(path) for path in sorted(folder.iterdir())]).T


def chain(folder: Path, size: float, ranks: int, show: bool = True) -> None:
    shutil.rmtree(out := folder / "out", ignore_errors=True)
    options = [str(HERE / "impulsive_cavity.toml"), "--out", str(out)]
    options += [word for key in (f"mesh={cavity(folder, size)}", *KEYS) for word in ("--set", key)]
    subprocess.run([ROMFLOW, "mesh", "store", *options], check=True, stdout=None if show else subprocess.PIPE)
    for stage in STAGES:
        peaks, written = measure(stage, options, folder / "ranks", ranks)
        if show:
            print(
                f"{ranks} ranks, {stage.split()[0]}: the median peak is {np.median(peaks) / 1e6:.0f} MB, and rank "
                f"{peaks.argmax()} has {peaks.max() / np.median(peaks) - 1:.1%} more; of {written.sum() / 1e6:.1f} MB "
                f"rank {written.argmax()} writes {written.max() / written.mean():.2f} times its share",
                flush=True,
            )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    if sys.argv[1] == "--as-rank":
        as_rank(Path(sys.argv[2]), sys.argv[3:])
    (home := Path(sys.argv[1]).resolve()).mkdir(parents=True, exist_ok=True)
    # Compiling the kernels would count as memory, and storing them as output.
    chain(home, 0.02, 2, show=False)
    for count in list(map(int, sys.argv[2:])) or (8, 16):
        chain(home, SIZE, count)
