"""Starting MPI and PETSc, and saying how to mend an installation in which they do not work together."""

import os
from typing import Any

from romflow.errors import InputError
from romflow.petsc import require_petsc

_LAUNCHED_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


def start_libraries() -> Any:
    """The world communicator, with one BLAS thread on each rank."""
    require_petsc()
    from mpi4py import MPI
    from threadpoolctl import threadpool_limits

    for name in _LAUNCHED_SIZES:
        if os.environ.get(name, "1") != "1" and MPI.COMM_WORLD.size == 1:
            raise InputError(
                f"the launcher has started {os.environ[name]} ranks, but each sees only itself: mpi4py uses "
                f"{' '.join(MPI.Get_library_version().split()[:3]).rstrip(',')}, so use the mpirun of that MPI"
            )
    threadpool_limits(1)
    return MPI.COMM_WORLD
