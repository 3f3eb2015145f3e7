"""failing.py ERROR ARGUMENTS: romflow, with that error on rank 1 alone in the middle of a step."""

import builtins
import itertools
import sys

from mpi4py import MPI

from romflow.cli.main import main
from romflow.flow.system import FlowSystem

calls, rhs = itertools.count(), FlowSystem.rhs


def failing(*arguments):
    if MPI.COMM_WORLD.rank == 1 and next(calls) == 20:
        raise getattr(builtins, sys.argv[1])
    return rhs(*arguments)


FlowSystem.rhs = failing
main(sys.argv[2:])
