"""Starting `romflow` as a user would, and watching its time and memory from outside."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROMFLOW = str(Path(sys.executable).with_name("romflow"))
HERE = Path(__file__).parent
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


class Run(NamedTuple):
    summary: dict[str, Any]
    setup_seconds: float  #: from the launch to the start of the time loop
    resident: list[int]  #: the most bytes that each rank held during the time loop, in the order of their process ids
    output: str
    seconds: float  #: of the whole command


def launcher(ranks: int) -> list[str]:
    return ["mpirun", "-n", str(ranks)] if ranks > 1 else []


def read_summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text())


def _resident(pid: int) -> int:
    try:
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def _children(pid: int) -> list[int]:
    parents = {}
    for status in Path("/proc").glob("[0-9]*/stat"):
        try:
            parents[int(status.parent.name)] = int(status.read_text().rpartition(")")[2].split()[1])
        except OSError:
            continue
    return sorted(child for child, parent in parents.items() if parent == pid)


def run(command: str, case: Path, out: Path, stage: str, overrides: Sequence[str], ranks: int = 1) -> Run:
    """Run a command to its end. `stage` is the folder under `out` whose time loop is watched."""
    arguments = [*launcher(ranks), ROMFLOW, *command.split(), str(case), "--out", str(out)]
    arguments += [word for override in overrides for word in ("--set", override)]
    out.mkdir(parents=True, exist_ok=True)
    summary, log = out / stage / "summary.json", out / "benchmark.log"
    start, setup, peaks = time.perf_counter(), 0.0, {}
    with log.open("w") as output, subprocess.Popen(arguments, env=ENVIRONMENT, stdout=output, stderr=output) as job:
        while job.poll() is None:
            if not setup and summary.exists():
                setup = time.perf_counter() - start
                peaks = dict.fromkeys(_children(job.pid) if ranks > 1 else [job.pid], 0)
            peaks = {pid: max(peak, _resident(pid)) for pid, peak in peaks.items()}
            time.sleep(0.02)
    seconds = time.perf_counter() - start
    # A reduced model that blows up is a result.
    if job.returncode and not (job.returncode == 3 and stage.startswith(("rom", "train"))):
        raise SystemExit(f"{' '.join(arguments)} failed:\n{log.read_text()}")
    return Run(read_summary(summary.parent), setup, list(peaks.values()), log.read_text(), seconds)


def cavity(folder: Path, size: float) -> Path:
    """A generated cavity mesh, made once."""
    path = folder / f"cavity_{size}.msh"
    if not path.exists():
        subprocess.run([ROMFLOW, "mesh", "cavity", path, "--size", str(size)], check=True, stdout=subprocess.DEVNULL)
    return path
