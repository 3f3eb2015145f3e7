"""Clusters of snapshots, by k-means on their coordinates (Lloyd 1982; seeded as by Arthur and Vassilvitskii 2007)."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from romflow.arrays import Floats, Ints

_ITERATIONS = 30


def cluster(points: Floats, count: int) -> tuple[Floats, Ints]:
    """The centres of at most `count` clusters, none of them empty, and each point's nearest. It is repeatable."""
    count = min(count, len(np.unique(points, axis=0)))
    generator = np.random.default_rng(0)
    seeds, squares = [int(generator.integers(len(points)))], np.full(len(points), np.inf)
    while len(seeds) < count:
        squares = np.minimum(squares, np.square(points - points[seeds[-1]]).sum(axis=1))
        seeds.append(int(generator.choice(len(points), p=squares / squares.sum())))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, _ = kmeans2(points, points[seeds], _ITERATIONS, minit="matrix")
    used, labels = np.unique(vq(points, centres)[0], return_inverse=True)
    return centres[used], labels
