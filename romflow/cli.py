"""The `romflow` command. Heavy libraries are imported by the command that needs them, so that --help is quick."""

import io
import json
import logging
import os
import sys
import time
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from romflow import __version__
from romflow.errors import RomflowError

if TYPE_CHECKING:
    from romflow.mesh.mesh import Mesh
    from romflow.workflow.workspace import Workspace

_PLAIN: dict[str, Any] = {"add_completion": False, "rich_markup_mode": None, "pretty_exceptions_enable": False}
app = typer.Typer(**_PLAIN)
mesh_app = typer.Typer(help="Inspect, convert, extrude and generate meshes.", **_PLAIN)
app.add_typer(mesh_app, name="mesh")

# An error that other ranks have not met after this many seconds is one rank's alone.
_ERROR_WAIT_SECONDS = 10.0

CaseFile = Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The output folder.  [default: out/CASE]")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a case key.")]
MeshFile = Annotated[Path, typer.Argument(help="A Gmsh, SU2 or UGRID file.")]
NewMeshFile = Annotated[Path, typer.Argument(help="The file to write: .msh or .su2.")]


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def _start_logging(speaks: bool) -> None:
    """Progress goes to standard output and warnings to standard error, from one rank."""
    log = logging.getLogger("romflow")
    log.handlers.clear()
    log.setLevel(logging.INFO if speaks else logging.CRITICAL)
    for stream, warnings in ((sys.stdout, False), (sys.stderr, True)):
        handler = logging.StreamHandler(stream)
        handler.setFormatter(_Formatter())
        handler.addFilter(lambda record, wanted=warnings: (record.levelno >= logging.WARNING) == wanted)
        log.addHandler(handler)


def _workspace(path: Path, out: Path | None, overrides: list[str] | None) -> "Workspace":
    from mpi4py import MPI
    from threadpoolctl import threadpool_limits

    from romflow.parallel import on_root
    from romflow.workflow.case_file import load_case
    from romflow.workflow.workspace import Workspace

    comm = MPI.COMM_WORLD
    threadpool_limits(1)
    _start_logging(comm.rank == 0)
    return Workspace(on_root(comm, lambda: load_case(path, overrides or [])), path, out or Path("out", path.stem), comm)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"romflow {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Fast reduced-order models of turbulent compressible flow. The stages also run under mpirun.

    Exit status: 0 done, 2 bad input, 3 the solution failed.
    """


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


def _describe(mesh: "Mesh") -> None:
    from romflow.mesh.quality import describe

    print(describe(mesh))


def _write(mesh: "Mesh", path: Path) -> None:
    from romflow.mesh.files import write_mesh

    write_mesh(mesh, path)
    print(f"{path}: {len(mesh.points)} nodes, {len(mesh.cells)} cells, markers {', '.join(mesh.markers)}")


@mesh_app.command()
def info(file: MeshFile) -> None:
    """Show a mesh's counts, markers and quality. `romflow mesh FILE` does the same."""
    from romflow.mesh.files import read_mesh

    _describe(read_mesh(file))


@mesh_app.command()
def convert(file: MeshFile, target: NewMeshFile) -> None:
    """Write a mesh as simplices in another format."""
    from romflow.mesh.files import read_mesh

    _write(read_mesh(file), target)


@mesh_app.command()
def extrude(
    file: MeshFile,
    target: NewMeshFile,
    thickness: Annotated[float, typer.Option(help="The extent in z.")],
    layers: Annotated[int, typer.Option(help="The number of cells in z.")] = 1,
) -> None:
    """Make a slab of tetrahedra from a plane mesh, with the new markers front and back."""
    from romflow.mesh.extrude import extrude
    from romflow.mesh.files import read_mesh

    _write(extrude(read_mesh(file), thickness, layers), target)


@mesh_app.command()
def cavity(
    target: NewMeshFile,
    size: Annotated[float, typer.Option(help="The edge length in the cavity, whose length is 1.")] = 0.016,
    growth: Annotated[float, typer.Option(help="By how much edges lengthen per unit distance from it.")] = 0.2,
    length_over_depth: float = 4.5,
    upstream: Annotated[float, typer.Option(help="The distance to the far field ahead.")] = 2.0,
    downstream: Annotated[float, typer.Option(help="The distance to the far field behind.")] = 4.0,
    height: Annotated[float, typer.Option(help="The distance to the far field above.")] = 4.0,
    thickness: Annotated[float, typer.Option(help="The slab's thickness; 0 gives triangles.")] = 0.01,
) -> None:
    """Generate a mesh of an open cavity."""
    from romflow.mesh.cavity import cavity_mesh

    extent = {"upstream": upstream, "downstream": downstream, "height": height, "thickness": thickness}
    _write(cavity_mesh(size, growth=growth, length_over_depth=length_over_depth, **extent), target)


def _world() -> Any:
    """The world communicator if there are several ranks. MPI is started for this only under a launcher."""
    launched = any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK"))
    if launched or "mpi4py.MPI" in sys.modules:
        from mpi4py import MPI

        return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None
    return None


def _fail(message: str, status: int) -> NoReturn:
    """End all ranks with one message. Errors are raised on all ranks together; one that was not aborts the job."""
    comm, alone = _world(), False
    if comm is not None:
        arrived, deadline = comm.Ibarrier(), time.monotonic() + _ERROR_WAIT_SECONDS
        while not arrived.Test() and not (alone := time.monotonic() > deadline):
            time.sleep(0.005)
    if comm is None or comm.rank == 0 or alone:
        print(f"error: {message}", file=sys.stderr, flush=True)
    if alone:
        comm.Abort(status)
    sys.exit(status)


def main(arguments: list[str] | None = None) -> None:
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if arguments in ([], ["mesh"]):
        arguments.append("--help")
    verbs = [command.callback.__name__ for command in mesh_app.registered_commands if command.callback]
    if (
        arguments[0] == "mesh"
        and arguments[1] not in verbs
        and (Path(arguments[1]).suffix or Path(arguments[1]).exists())
    ):
        arguments.insert(1, "info")
    _start_logging(True)
    try:
        sys.exit(app(arguments, prog_name="romflow", standalone_mode=False))
    except RomflowError as error:
        _fail(str(error), error.exit_status)
    except Exception as error:
        if hasattr(error, "format_message"):
            _fail(f"{error.format_message()} (see romflow --help)", 2)
        if (comm := _world()) is not None:
            traceback.print_exc()
            comm.Abort(1)
        raise
