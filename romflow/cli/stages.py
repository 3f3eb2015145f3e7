"""The commands that work on a case file."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from romflow.cli.console import PLAIN, start_logging

if TYPE_CHECKING:
    from romflow.workflow.workspace import Workspace

app = typer.Typer(**PLAIN)

CaseFile = Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The output folder.  [default: out/CASE]")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a case key.")]


def _workspace(path: Path, out: Path | None, overrides: list[str] | None) -> "Workspace":
    from mpi4py import MPI
    from threadpoolctl import threadpool_limits

    from romflow.parallel import on_root
    from romflow.workflow.case_file import load_case
    from romflow.workflow.workspace import Workspace

    comm = MPI.COMM_WORLD
    threadpool_limits(1)
    start_logging(comm.rank == 0)
    return Workspace(on_root(comm, lambda: load_case(path, overrides or [])), path, out or Path("out", path.stem), comm)


@app.command()
def run(case: CaseFile, out: Out = None, overrides: Overrides = None) -> None:
    """Run every stage that the case names, reusing finished ones."""
    space = _workspace(case, out, overrides)
    from romflow.workflow.chain import run_all

    run_all(space)


@app.command()
def fom(case: CaseFile, out: Out = None, overrides: Overrides = None) -> None:
    """Run the full model, or resume it."""
    space = _workspace(case, out, overrides)
    from romflow.workflow.fom import run_fom

    run_fom(space)


@app.command()
def pod(case: CaseFile, out: Out = None, overrides: Overrides = None) -> None:
    """Build the basis from the full model's snapshots."""
    space = _workspace(case, out, overrides)
    from romflow.workflow.pod import run_pod

    run_pod(space)


@app.command()
def train(case: CaseFile, out: Out = None, overrides: Overrides = None) -> None:
    """Train the hyper-reduced models and build their sample mesh."""
    space = _workspace(case, out, overrides)
    from romflow.workflow.train import run_train

    run_train(space)


@app.command()
def rom(
    case: CaseFile,
    method: Annotated[
        str | None, typer.Option(help="galerkin, lspg, collocation or gnat.  [default: the first of rom.methods]")
    ] = None,
    dt: Annotated[float | None, typer.Option(help="The time step: short for --set rom.dt=DT.")] = None,
    scheme: Annotated[str | None, typer.Option(help="The integrator: short for --set rom.scheme=S.")] = None,
    name: Annotated[str | None, typer.Option(help="The folder under rom/.  [default: the method]")] = None,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Run one reduced model."""
    given = {"methods": method, "dt": dt, "scheme": scheme}
    shorthands = [f"rom.{key}={json.dumps(value)}" for key, value in given.items() if value is not None]
    space = _workspace(case, out, [*(overrides or []), *shorthands])
    from romflow.workflow.rom import run_one_rom

    run_one_rom(space, name)


@app.command()
def export(
    case: CaseFile,
    items: Annotated[
        list[str] | None,
        typer.Argument(help="Any of fom, modes, sample-mesh and rom/NAME.  [default: all that are stored]"),
    ] = None,
    every: Annotated[int, typer.Option(min=1, help="Write every so many frames of a run.")] = 1,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Write stored results as XDMF time series for ParaView, into export/ in the output folder."""
    space = _workspace(case, out, overrides)
    from romflow.workflow.export import run_export

    run_export(space, items or [], every)
