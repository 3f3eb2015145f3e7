"""What the commands print, and from which rank."""

import io
import logging
import sys
import time
from typing import Any, NoReturn

from romflow.petsc import launched_ranks

#: Typer's settings for plain text, which is quick to start and reads well in a job's log.
PLAIN: dict[str, Any] = {"add_completion": False, "rich_markup_mode": None, "pretty_exceptions_enable": False}
# An error that other ranks have not met after this many seconds is one rank's alone.
_ERROR_WAIT_SECONDS = 3.0


def start_logging(speaks: bool) -> None:
    """Progress goes to standard output and warnings to standard error, from one rank."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    log = logging.getLogger("romflow")
    log.handlers.clear()
    log.setLevel(logging.INFO if speaks else logging.CRITICAL)
    progress, warnings = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    progress.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    warnings.setFormatter(logging.Formatter("warning: %(message)s"))
    log.handlers += [progress, warnings]


def world() -> Any:
    """The world communicator if there are several ranks. MPI is started for this only under a launcher."""
    if launched_ranks() or "mpi4py.MPI" in sys.modules:
        from mpi4py import MPI

        return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None
    return None


def fail(message: str, status: int) -> NoReturn:
    """End all ranks with one message. Errors are raised on all ranks together; one that was not aborts the job."""
    comm, alone = world(), False
    if comm is not None:
        arrived, deadline = comm.Ibarrier(), time.monotonic() + _ERROR_WAIT_SECONDS
        while not arrived.Test() and not (alone := time.monotonic() > deadline):
            time.sleep(0.005)
    if comm is None or comm.rank == 0 or alone:
        print(f"error: {message}", file=sys.stderr, flush=True)
    if alone:
        comm.Abort(status)
    sys.exit(status)
