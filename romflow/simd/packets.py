"""The layout in which a loop reads the nodes and the geometry of its entities."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from romflow.arrays import aligned_zeros, compact
from romflow.simd.cache import specialised
from romflow.simd.memory import PACKET


def _pack(table: np.ndarray, first: int, packed: np.ndarray) -> None:
    last = len(table) - 1
    for packet in range(len(packed)):
        for column in range(table.shape[1]):
            for lane in range(packed.shape[2]):
                packed[packet, first + column, lane] = table[min(packet * packed.shape[2] + lane, last), column]


@functools.cache
def _packer(dtype: type) -> Callable[..., None]:
    return specialised(_pack, dtype.__name__)


def packets(tables: Sequence[np.ndarray], count: int, dtype: type, width: int = PACKET) -> np.ndarray:
    """The (count, ...) tables side by side as (packets, columns, width), padded with copies of the last entity."""
    sizes, first = [math.prod(table.shape[1:]) for table in tables], 0
    packed = aligned_zeros((-(-count // width), sum(sizes), width), dtype)
    for table, size in zip(tables, sizes, strict=True):
        _packer(dtype)(compact(table, dtype).reshape(count, size), first, packed)
        first += size
    return packed
