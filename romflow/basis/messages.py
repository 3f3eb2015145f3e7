"""Messages of any length, which fill contiguous arrays in place. An array has one shape and order on all ranks."""

from collections.abc import Iterator

from mpi4py import MPI

from romflow.arrays import Floats

# Items in one message: far below MPI's limit of 2^31, which also keeps the buffers of its reductions small.
PIECE = 1 << 18


def send(array: Floats, rank: int, comm: MPI.Intracomm) -> None:
    """Send `array` to `rank`, which calls `receive`."""
    for piece in _pieces(array):
        comm.Send(piece, dest=rank)


def receive(array: Floats, rank: int, comm: MPI.Intracomm) -> Floats:
    """Fill `array` with what `rank` sends."""
    for piece in _pieces(array):
        comm.Recv(piece, source=rank)
    return array


def broadcast(array: Floats, comm: MPI.Intracomm) -> Floats:
    """Fill `array` with the values that it has on rank 0."""
    for piece in _pieces(array):
        comm.Bcast(piece)
    return array


def combine_on_root(array: Floats, comm: MPI.Intracomm, operation: MPI.Op = MPI.SUM) -> Floats:
    """On rank 0, replace `array` by its sum, or another reduction, over the ranks. Elsewhere it stays as it is."""
    for piece in _pieces(array):
        if comm.rank == 0:
            comm.Reduce(MPI.IN_PLACE, piece, operation)
        else:
            comm.Reduce(piece, None, operation)
    return array


def combine(array: Floats, comm: MPI.Intracomm, operation: MPI.Op = MPI.SUM) -> Floats:
    """`combine_on_root` for all ranks. They get the same bits, which MPI's Allreduce does not promise."""
    return broadcast(combine_on_root(array, comm, operation), comm)


def _pieces(array: Floats) -> Iterator[Floats]:
    if not array.flags.forc:
        raise ValueError("only a contiguous array can be a message")
    flat = array.ravel(order="K")
    return (flat[start : start + PIECE] for start in range(0, flat.size, PIECE))
