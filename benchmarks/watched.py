"""A rank for kills.py: `romflow run` and `romflow export`, with frequent checkpoints, reporting each change to a file.

    python benchmarks/watched.py PIPE CASE OUT

Each line to the named pipe has the rank, its process id, and a path under OUT that it is about to change.
"""

import os
import sys
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

from romflow.cli.main import main

PACES = {
    "runs._CHECKPOINT_SECONDS": (0.08, 0.08),
    "checkpoint_folder._SHORTEST_SECONDS": 0.0,
    "checkpoint_folder._WORK_PER_WRITE": 0.5,
}


def watch(pipe: int, out: str) -> None:
    def report(path: str) -> None:
        os.write(pipe, f"{MPI.COMM_WORLD.rank} {os.getpid()} {path}\n".encode())

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        changes = event in ("os.rename", "os.remove") or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
        if changes and (path := str(arguments[0])).startswith(f"{out}/"):
            report(path.removeprefix(f"{out}/"))

    report(".")
    MPI.COMM_WORLD.Barrier()
    sys.addaudithook(hook)


if __name__ == "__main__":
    pipe, case, out = sys.argv[1:]
    watch(os.open(pipe, os.O_WRONLY), out)
    for name, value in PACES.items():
        patch(f"romflow.pipeline.{name}", value).start()
    for command in (["run"], ["export", "--every", "10"]):
        try:
            main([*command, case, "--out", out])
        except SystemExit as end:
            if end.code:
                raise
