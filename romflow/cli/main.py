"""The entry point: dispatch, and the exit status."""

import os
import sys
import traceback
from pathlib import Path
from typing import Annotated

import typer

from romflow import __version__
from romflow.cli import meshes
from romflow.cli.console import fail, outlast_readers, start_logging, world
from romflow.cli.inspection import app
from romflow.errors import InputError, RomflowError, file_error
from romflow.petsc import prefer_thread_level

app.add_typer(meshes.app, name="mesh")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"romflow {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Fast reduced-order models of turbulent compressible flow. The stages also run under mpirun.

    Exit status: 0 done, 2 bad input, 3 the solution failed, 75 stopped at a checkpoint.
    """


def main(arguments: list[str] | None = None) -> None:
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    # Libraries may start threads, but only this one calls MPI.
    prefer_thread_level("funneled")
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if arguments in ([], ["mesh"]):
        arguments.append("--help")
    verbs = [command.callback.__name__ for command in meshes.app.registered_commands if command.callback]
    if (
        arguments[0] == "mesh"
        and arguments[1] not in verbs
        and (Path(arguments[1]).suffix or Path(arguments[1]).exists())
    ):
        arguments.insert(1, "info")
    outlast_readers()
    start_logging(True)
    try:
        sys.exit(app(arguments, prog_name="romflow", standalone_mode=False))
    except RomflowError as error:
        fail(str(error), error.exit_status)
    except OSError as error:
        fail(str(file_error(error)), InputError.exit_status)
    except MemoryError:
        fail("out of memory: use more ranks or a lower pod.memory_mb; `romflow check` estimates the need", 1)
    except Exception as error:
        if hasattr(error, "format_message"):
            fail(f"{error.format_message()} (see romflow --help)", 2)
        if (comm := world()) is not None:
            traceback.print_exc()
            comm.Abort(1)
        raise
