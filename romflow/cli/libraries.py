"""Starting MPI and PETSc for a command."""

import resource
from typing import Any

from romflow.errors import InputError
from romflow.petsc import launched_ranks, require_petsc, srun_tasks

# A command holds an open lock for each stage that it uses, and a sweep has many.
_OPEN_FILES = 65536
_SRUN_REMEDY = (
    ", or give srun the --mpi of `srun --mpi=list` that it was built for. If the tasks are meant to be separate jobs, "
    "unset SLURM_STEP_NUM_TASKS in each"
)


def start_libraries() -> Any:
    """The world communicator, with one BLAS thread on each rank."""
    require_petsc()
    from mpi4py import MPI
    from threadpoolctl import threadpool_limits

    from romflow.parallel import mpi_name

    if launched_ranks() > 1 == MPI.COMM_WORLD.size:
        raise InputError(
            f"the launcher has started {launched_ranks()} ranks, but each sees only itself: mpi4py uses {mpi_name()}, "
            f"so use the mpirun of that MPI{_SRUN_REMEDY if srun_tasks() else ''}"
        )
    threadpool_limits(1)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < _OPEN_FILES:
        resource.setrlimit(resource.RLIMIT_NOFILE, (_OPEN_FILES if hard < 0 else min(hard, _OPEN_FILES), hard))
    return MPI.COMM_WORLD
