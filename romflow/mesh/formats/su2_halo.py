"""The periodic halo of SU2's meshes before version 7: a copy of the cells along one side, laid beyond the other."""

import logging
from dataclasses import replace

import numpy as np

from romflow.arrays import Ints
from romflow.errors import InputError
from romflow.mesh.formats.raw import RawMesh

_log = logging.getLogger("romflow")


def without_halo(raw: RawMesh, receivers: Ints) -> RawMesh:
    """`receivers` are the nodes that take their values from others: the halo's, and all those of one periodic side."""
    receives = np.zeros(len(raw.points), bool)
    receives[receivers] = True
    sides = [
        block
        for blocks in raw.boundaries.values()
        if all(receives[block].all() for block in blocks)
        for block in blocks
    ]
    if not sides:
        raise InputError(
            "its SEND_RECEIVE markers describe a halo, but no marker is a periodic side of it: use the mesh as it was "
            "before SU2_MSH added the halo, or before it was partitioned"
        )
    kept = ~receives
    for block in sides:
        kept[block] = True
    if kept.all():
        return raw
    numbers = np.cumsum(kept) - 1

    def inside(blocks: list[Ints]) -> list[Ints]:
        return [numbers[rows] for block in blocks if len(rows := block[kept[block].all(axis=1)])]

    cells = inside(raw.cells)
    _log.warning(
        "dropped the periodic halo (SEND_RECEIVE) of %d nodes and %d cells: the periodic sides are ordinary markers",
        np.count_nonzero(~kept),
        sum(map(len, raw.cells)) - sum(map(len, cells)),
    )
    boundaries = {name: inside(blocks) for name, blocks in raw.boundaries.items()}
    return replace(raw, points=raw.points[kept], cells=cells, boundaries=boundaries)
