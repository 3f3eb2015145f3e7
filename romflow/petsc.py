"""Starting MPI, and finding petsc4py, which has no wheel: a build in real doubles that shares mpi4py's MPI."""

import contextlib
import functools
import importlib.util
import os
import re
import signal
import sys
import threading
from pathlib import Path
from types import ModuleType

from romflow.errors import InputError

_DEBIAN = "apt-get install python3-petsc4py-real python3-slepc4py-real python3-mpi4py openmpi-bin"
_FROM_SOURCE = "pip install --no-binary mpi4py --force-reinstall mpi4py petsc petsc4py"
_REMEDY = (
    f"On Debian run `{_DEBIAN}`, and install romflow into an environment from `/usr/bin/python3 -m venv "
    f"--system-site-packages`. Elsewhere load a module with petsc4py, or with mpicc on PATH run `{_FROM_SOURCE}`"
)


def _count(variable: str) -> int:
    return int(text) if (text := os.environ.get(variable, "")).isdecimal() else 0


def srun_tasks() -> int:
    """How many copies of this process `srun` has started, if they are several; else 0."""
    # What is typed in an interactive step inherits the step's size, and runs once.
    typed = "SLURM_PTY_PORT" in os.environ and _count("SLURM_TASK_PID") != os.getpid()
    return tasks if (tasks := _count("SLURM_STEP_NUM_TASKS")) > 1 and not typed else 0


def launched_ranks() -> int:
    """How many ranks a launcher says that it has started, at least; 0 without one. It does not start MPI."""
    # mpirun starts its daemons by srun, so the size of SLURM's step counts only where mpirun has given none.
    return max(_count("OMPI_COMM_WORLD_SIZE"), _count("PMI_SIZE")) or srun_tasks() or int("PMIX_RANK" in os.environ)


def prefer_thread_level(level: str) -> None:
    """Have MPI start at this thread level, unless it has started or one has been chosen. It does not start MPI.

    mpi4py's own default is "multiple", for which Open MPI passes over a UCX that was built without threads.
    """
    # `require_petsc` reports an mpi4py that does not load.
    with contextlib.suppress(ImportError, RuntimeError):
        options = importlib.import_module("mpi4py").rc
        chosen = "MPI4PY_RC_THREAD_LEVEL" in os.environ or "thread_level" in vars(options)
        if not chosen and "mpi4py.MPI" not in sys.modules:
            options.thread_level = level


def debian_folders(*libraries: str) -> list[str]:
    """Where Debian's newest real-valued builds of "petsc" or "slepc" have their Python modules, if it has any.

    Without its -dev packages, Debian leaves them off Python's path. `scripts/setup` calls this before anything is
    installed, so this module must import only the standard library at its top.
    """
    newest = []
    for library in libraries:
        folders = Path(f"/usr/lib/{library}dir").glob("*/*-real/lib/python3/dist-packages")
        newest += sorted(map(str, folders), key=lambda name: list(map(int, re.findall(r"\d+", name))))[-1:]
    return newest


def _missing_folders() -> list[str]:
    """Debian's folders for what Python does not find. Its SLEPc works only with its own PETSc."""
    petsc, slepc = map(importlib.util.find_spec, ("petsc4py", "slepc4py"))
    if petsc is None:
        return debian_folders("petsc") if slepc else debian_folders("petsc", "slepc")
    return debian_folders("slepc") if not slepc and (petsc.origin or "").startswith("/usr/lib/petscdir/") else []


def _loaded_mpis() -> set[str]:
    maps = Path("/proc/self/maps")
    return set(re.findall(r"/\S*/libmpi(?:ch)?\.so\S*", maps.read_text(errors="replace"))) if maps.exists() else set()


def _require_real_doubles(petsc: ModuleType) -> None:
    if (scalars := petsc.ScalarType.__name__) != "float64":
        raise InputError(
            f"the PETSc of {petsc.__file__} was built for {scalars} scalars, and romflow needs real ones in double "
            "precision: load such a build, or point PETSC_DIR and PETSC_ARCH at one. Debian's is python3-petsc4py-real"
        )


@functools.cache
def require_petsc() -> None:
    """Start MPI and PETSc, or raise an error that names the fix."""
    sys.path += _missing_folders()
    # A user's program may call romflow from any one thread at a time.
    prefer_thread_level("serialized")
    try:
        from mpi4py import MPI  # noqa: F401
    except (ImportError, RuntimeError) as error:
        raise InputError(f"mpi4py finds no MPI library ({str(error).splitlines()[0]}). {_REMEDY}") from None
    try:
        # Loading PETSc's library does not start it yet. With a second MPI, starting it would crash.
        petsc = importlib.import_module("petsc4py.lib").ImportPETSc()
    except (ImportError, ValueError) as error:
        if "numpy" in str(error).lower():
            raise InputError(
                f"petsc4py was built for another NumPy ({str(error).splitlines()[0]}): install that major version, "
                "which on Debian 12 is `pip install 'numpy<2'`"
            ) from None
        raise InputError(f"PETSc is missing ({error}). {_REMEDY}") from None
    if len(mpis := _loaded_mpis()) > 1:
        raise InputError(
            f"mpi4py and PETSc use different MPI libraries, {' and '.join(sorted(mpis))}: with the mpicc of PETSc's on "
            "PATH, run `pip install --no-binary mpi4py --force-reinstall mpi4py`, and uninstall any MPI from pip"
        )
    _require_real_doubles(petsc)
    on_closed_pipe = signal.getsignal(signal.SIGPIPE)
    importlib.import_module("petsc4py").init()
    # PETSc takes a write to a closed pipe for a crash, where Python raises an error that can be handled.
    if on_closed_pipe is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, on_closed_pipe)
