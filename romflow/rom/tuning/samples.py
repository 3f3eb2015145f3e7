"""ECSW for an atlas: each chart gets nodes and weights of its own, fitted at some of the snapshots that it serves.

With V a chart's tangent and r BDF's residual along the projected snapshots, LSPG's test basis is A = V - beta dt J V.
The sample must reproduce three kinds of sums over all nodes. A^T r moves the model, and so sets its accuracy. A^T J V
says how a departure from the path grows, and so sets its stability. The diagonal of A^T A sets the scale of both.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from romflow.arrays import Floats
from romflow.errors import SolutionError
from romflow.parallel import Comm, allreduce
from romflow.rom.hyper.interface import Sample, joined_sample
from romflow.rom.hyper.nnls import grow_weights
from romflow.rom.inner_product import InnerProduct
from romflow.rom.trial.affine import AffineMap
from romflow.rom.trial.atlas import Atlas, Chart
from romflow.rom.tuning.folds import Fold, TuningData
from romflow.rom.weighting import residual_metric
from romflow.stepping.schemes import Multistep
from romflow.stepping.tables import SCHEMES
from romflow.system import System

# Directions at one snapshot, which is what a flow's kernels multiply in one pass. Each gives four conditions.
_DIRECTIONS = 16
# The fit has about this many conditions for each node of the largest sample.
_CONDITIONS_PER_NODE = 5
_FEWEST_SNAPSHOTS = 6
_KEPT_SYSTEMS = 4


def _conditions(system: System, metric: InnerProduct, images: Floats, weight: float, time: float, comm: Comm) -> Floats:
    """(conditions, rows) from the `images` (nodes, variables, 2 + k): the state x, x - base, and k directions."""
    state, vectors = images[..., 0].copy(), images[..., 2:].astype(np.float32)
    residual = metric.weigh(images[: system.rows, :, 1] - weight * system.rhs(state, time)).astype(np.float32)
    rates = metric.weigh(system.jacobian_action(state, time, vectors).astype(np.float32, copy=False))
    tests = metric.weigh(vectors[: system.rows]) - np.float32(weight) * rates

    def dots(a: Floats, b: Floats) -> Floats:
        return np.einsum("nvk,nvk->nk", a, b)

    own, moved = dots(tests, tests), np.matmul(residual[:, None], tests)[:, 0]
    squares = own.sum(axis=0), dots(rates, rates).sum(axis=0), [np.vdot(residual, residual)]
    lengths = np.sqrt(allreduce(comm, np.concatenate(squares, dtype=float)))
    if not np.isfinite(lengths).all():
        # A projected snapshot may be no valid state.
        return np.zeros((0, system.rows), np.float32)
    test, rate, left = np.split(np.where(lengths > 0.0, lengths, np.inf), [own.shape[1], -1])
    sums = np.hstack([moved, dots(tests, rates), dots(tests, np.roll(rates, 1, axis=2)), own])
    sums /= np.tile(test, 4) * np.concatenate([np.broadcast_to(left, test.shape), rate, np.roll(rate, 1), test])
    return sums.T


def fit_samples(data: TuningData, fold: Fold, atlas: Atlas, dt: float, counts: Sequence[int]) -> list[Sample]:
    """One sample for each of the ascending `counts` of a chart's nodes, for a step near `dt`. Collective."""
    scheme, runs, values = SCHEMES["bdf3"], fold.runs(data), data.metadata.samples.values
    system = data.problem.at(values[fold.seen[0]])
    basis, rows = data.span.restrict(system.nodes), system.nodes[: system.rows]
    span, product = basis.trial, basis.product.restrict(slice(system.rows))
    assert isinstance(scheme, Multistep) and isinstance(span, AffineMap)
    dt = min(dt, fold.seen_until / (2 * scheme.levels))
    paths, lags = [CubicSpline(*run) for run in runs], dt * np.arange(scheme.levels + 1)
    served: list[list[tuple[int, float]]] = [[] for _ in atlas.charts]
    for run, (times, path) in enumerate(runs):
        for time, point in zip(times, path, strict=True):
            served[atlas.chart_of(point)].append((run, max(time, lags[-1])))

    @functools.lru_cache(_KEPT_SYSTEMS)
    def at(run: int) -> tuple[System, InnerProduct, Floats | float]:
        system = data.problem.at(point := values[fold.seen[run]])
        lifting = 0.0 if basis.lifting is None else basis.lifting * data.problem.reference_state(point)
        return system, residual_metric(system, product), lifting

    def sums(chart: Chart, places: Sequence[tuple[int, float]]) -> Floats:
        flat, parts, generator = chart.flat_map(span), [], np.random.default_rng(0)
        for run, time in places:
            (system, metric, lifting), unknowns = at(run), chart.unknowns(paths[run](time - lags))
            features, mixture = chart.features(unknowns), np.linalg.qr(generator.standard_normal(directions))[0]
            columns = features[0], scheme.alpha @ features, chart.feature_jacobian(unknowns[0]) @ mixture
            images = flat.times(np.column_stack(columns))
            images[..., 0] += flat.origin + lifting
            parts.append(_conditions(system, metric, images, scheme.beta[0] * dt, time, data.comm))
        return np.concatenate(parts)

    directions, grown = (atlas.dimension, min(atlas.dimension, _DIRECTIONS)), []
    count = max(math.ceil(_CONDITIONS_PER_NODE * counts[-1] / (4 * directions[1])), _FEWEST_SNAPSHOTS)
    for chart, places in zip(atlas.charts, served, strict=True):
        data.before_work()
        conditions = sums(chart, [places[int((k + 0.5) * len(places) / count)] for k in range(count)])
        if not len(conditions):
            raise SolutionError("no projected snapshot is a valid state of the system")
        grown.append(list(grow_weights(conditions, rows, counts, data.comm, data.reach)))
    return list(map(joined_sample, zip(*grown, strict=True)))
