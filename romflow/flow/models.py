"""The flow models, and the table that gives them their words in a case file."""

from collections.abc import Callable
from typing import NamedTuple

from romflow.arrays import Floats
from romflow.physics.closure import Closure
from romflow.physics.des import DelayedDes, both_lengths, des_length
from romflow.physics.spalart_allmaras import SpalartAllmaras


def rans_length(wall_distance: Floats, cell_size: Floats) -> Floats:
    return wall_distance


class Model(NamedTuple):
    """Models that differ only in their length scale share their kernels."""

    viscous: bool
    closure: type[Closure] | None = None
    #: From the rows' wall distances and cell sizes, (rows, ...) the `length` that the closure's source term gets.
    length_scale: Callable[[Floats, Floats], Floats] = rans_length
    #: The model of the steady start-up, for one that resolves eddies.
    steady: str | None = None


MODELS = {
    "euler": Model(viscous=False),
    "laminar": Model(viscous=True),
    "sa": Model(viscous=True, closure=SpalartAllmaras),
    "des": Model(viscous=True, closure=SpalartAllmaras, length_scale=des_length, steady="sa"),
    "ddes": Model(viscous=True, closure=DelayedDes, length_scale=both_lengths, steady="sa"),
}
