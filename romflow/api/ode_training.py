"""The whole offline stage for a user's ODE, as `romflow train` runs it for a flow."""

import dataclasses
import functools
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from romflow.api.arguments import (
    checked_product,
    choice,
    finite_array,
    optional_whole,
    positive,
    regrouped,
    state_of,
    whole,
)
from romflow.api.bases import basis_settings, variable_count
from romflow.api.family import OdeFamily, OutputFunctions, evaluated
from romflow.api.ode import grouped
from romflow.api.ode_model import OdeDescription, OdeModel, checked_outputs, coefficients_of
from romflow.api.reduced import sample_settings
from romflow.api.trajectory import solve
from romflow.arrays import Floats, Ints
from romflow.errors import InputError, SolutionError
from romflow.rom.gauss_newton import GaussNewton
from romflow.rom.hyper import DEFAULT_METHOD, HYPER_REDUCTIONS
from romflow.rom.hyper.interface import Sample
from romflow.rom.inner_product import InnerProduct
from romflow.rom.offline.basis import BasisSettings, BuiltBasis, build_basis
from romflow.rom.offline.greedy import candidate_points, worst_point
from romflow.rom.offline.training import (
    DEFAULT_ATTEMPTS,
    Acceptance,
    MethodResult,
    SampleSettings,
    Training,
    default_tolerance,
    train_samples,
)
from romflow.rom.parameters import Parameter, ParameterSamples, Values, label
from romflow.rom.reduced_basis import BasisMetadata, ReducedBasis
from romflow.rom.snapshots import SnapshotArray
from romflow.rom.trial.affine import AffineMap
from romflow.rom.tuning.candidates import TUNED_MAPS, Request
from romflow.rom.tuning.folds import TuningData
from romflow.rom.tuning.result import TunedModel
from romflow.rom.tuning.search import tune
from romflow.rom.tuning.trials import solver_for
from romflow.rom.validation import ReplayCheck
from romflow.rom.weighting import PROJECTIONS
from romflow.stepping.schemes import Scheme
from romflow.stepping.tables import find_scheme
from romflow.system import System


def _box(parameters: Any) -> ParameterSamples:
    if not isinstance(parameters, Mapping):
        raise InputError("parameters should be a dictionary from names to ranges, such as {'nu': (0.01, 0.1)}")
    ranges = {}
    for key, given in parameters.items():
        parameter = key if isinstance(key, Parameter) else Parameter(key)
        if not isinstance(parameter.name, str) or parameter.name in ("dt", "end"):
            raise InputError(f"{parameter.name!r} cannot name a parameter")
        ends = finite_array(f"the range of '{parameter.name}'", given)
        if ends.shape != (2,) or not ends[0] < ends[1] or (parameter.logarithmic and ends[0] <= 0.0):
            kind = "positive " * parameter.logarithmic
            raise InputError(f"the range of '{parameter.name}' should be a lower and a higher {kind}value")
        ranges[parameter] = ends.tolist()
    return ParameterSamples.box(ranges)


def _spread_count(box: ParameterSamples, samples: Any) -> int | None:
    """None if the samples are the points themselves."""
    if samples is None:
        return 3 ** len(box.parameters)
    return whole("samples", samples) if isinstance(samples, numbers.Number) else None


def _points(box: ParameterSamples, samples: Any) -> list[Values]:
    if not box.parameters:
        if samples is not None:
            raise InputError("samples are spread over the ranges of parameters: give those too")
        return [{}]
    if count := _spread_count(box, samples):
        points = box.spread(count)
    else:
        samples = list(samples) if np.iterable(samples) else []
        if not samples or any(not isinstance(each, Mapping) or set(each) != set(box.names) for each in samples):
            raise InputError(f"each of the samples should be a dictionary that gives {' and '.join(box.names)}")
        rows = finite_array("the samples", [[point[name] for name in box.names] for point in samples])
        points = ParameterSamples(box.parameters, rows).values
    points = list({label(point): point for point in points}.values())
    for name, (low, high) in ParameterSamples.of(box.parameters, points).ranges.items():
        if low == high:
            raise InputError(f"'{name}' is {low:g} at all {len(points)} samples: give more, or list your own")
    return points


def _request(
    accuracy: Any, method: str, outputs: Any, trial_map: Any, dimension: Any, modes: Any, clusters: Any
) -> Request:
    if method != DEFAULT_METHOD or not outputs:
        raise InputError(f"an accuracy is for the method '{DEFAULT_METHOD}', and for some outputs")
    kind = None if trial_map is None else choice("trial_map", trial_map, TUNED_MAPS)
    sizes = optional_whole("dimension", dimension), optional_whole("modes", modes), optional_whole("clusters", clusters)
    return Request(positive("accuracy", accuracy, 1.0), kind, *sizes)


@dataclasses.dataclass
class _Offline:
    """The full runs so far, and the model that they give."""

    family: OdeFamily
    box: ParameterSamples
    method: str
    dt: float
    scheme: Scheme
    basis_settings: BasisSettings
    sample_settings: SampleSettings
    tolerance: float | None
    attempts: int
    spread_count: int | None
    points: list[Values] = dataclasses.field(default_factory=list)
    runs: list[SnapshotArray] = dataclasses.field(default_factory=list)

    def _histories(self) -> list[dict[str, Floats]]:
        """Each run's outputs that move."""
        return [{"time": run.times} | self.family.outputs({}).moving(run.states) for run in self.runs]

    def tune(self, request: Request) -> tuple[ReducedBasis, BasisMetadata, TunedModel]:
        family, samples = self.family, self.box.sampled_at(self.points, self.spread_count)
        settings = self.basis_settings._replace(trial_map=AffineMap, with_span=True)
        span = build_basis(self.runs, samples, settings, family.comm).span
        assert span

        def restricted(nodes: Ints) -> tuple[OdeFamily, ReducedBasis]:
            return dataclasses.replace(family, sample=nodes), span.basis

        tuned = tune(TuningData(family, span.basis, span.metadata, self._histories(), restricted, self.dt), request)
        return span.basis.with_charts(tuned.atlas), span.metadata, tuned

    def _check(self) -> ReplayCheck:
        histories = self._histories()
        states = [None if len(own) > 1 else run.states for run, own in zip(self.runs, histories, strict=True)]
        return ReplayCheck(self.dt, histories, list(self.family.functions), states, self.scheme)

    def train(self) -> tuple[BuiltBasis, Sample | None, MethodResult]:
        family, method, samples = self.family, self.method, self.box.sampled_at(self.points, self.spread_count)
        basis, metadata, *_ = built = build_basis(self.runs, samples, self.basis_settings, family.comm)
        acceptance = Acceptance(self._check(), [method], self.tolerance, self.attempts)
        model_on = functools.partial(family.reduced, basis, metadata)
        if method in PROJECTIONS:
            result = MethodResult(sample_nodes=family.nodes, digest="")
            acceptance.judge(result, model_on(method), method)
            return built, None, result
        self.sample_settings.check(basis.size, len(basis.product.scales))
        training, runs = Training([method]), family.training_snapshots(basis, metadata, self.dt)
        for _ in train_samples(training, runs, self.sample_settings, acceptance, model_on, basis.size, family.comm):
            pass
        return built, training.samples[method], training.methods[method]

    def worst_point(self) -> Values:
        (basis, metadata, *_), sample, _ = self.train()
        model = self.family.reduced(basis, metadata, sample or self.method)
        candidates = candidate_points(self.box, self.points, steady=False)
        return worst_point(model, self.method, self.dt, candidates, scheme=self.scheme)[0]


def train_model(
    system: System | Callable[..., System],
    initial: Any,
    *,
    dt: float,
    end: float,
    parameters: Mapping[Any, Sequence[float]] | None = None,
    samples: int | Iterable[Mapping[str, float]] | None = None,
    greedy: int = 0,
    outputs: OutputFunctions | None = None,
    scheme: str | Scheme = "bdf2",
    method: str = DEFAULT_METHOD,
    modes: int | None = None,
    energy: float | None = None,
    scaled: bool = False,
    inner_product: InnerProduct | None = None,
    trial_map: str | None = None,
    dimension: int | None = None,
    clusters: int | None = None,
    sample_nodes: int | None = None,
    residual_modes: int | None = None,
    sampling: str = "greedy",
    tolerance: float | None = None,
    attempts: int = DEFAULT_ATTEMPTS,
    accuracy: float | None = None,
) -> OdeModel:
    """Run the full model at some points, make one basis of all runs, train the hyper-reduction, and check it.

    The check replays each training run with the `scheme`, and a sample that fails it is enlarged. The best one is kept,
    with a warning if it still fails.

    Args:
        system: an `Ode` or a `System`, or a function that makes one from the parameters as keywords.
        initial: the state at time 0, or a function that makes it in the same way.
        dt, end, scheme: of the full runs, as for `solve`. Predictions have the same by default.
        parameters: the lowest and the highest value of each, by its name or its `Parameter`.
        samples: how many points are spread over those ranges, or the points themselves. By default a grid with three
            values of each parameter.
        greedy: how many more points are added, one at a time, where the error indicator is worst.
        outputs: functions from a state to a number, by name. The check goes by the worst of those that are not
            constant, or without any by the whole state.
        method: a hyper-reduced one as for `train`, or "lspg" or "galerkin".
        modes, energy, scaled, inner_product, trial_map, dimension, clusters: as for `pod`.
        sample_nodes, residual_modes, sampling: those of the first attempt, as for `train`.
        tolerance: the fluctuation error that passes the check. By default 0.1, or any if `sample_nodes` is given.
        attempts: the most samples that are tried, each larger than the last.
        accuracy: the fluctuation error that is allowed in the worst of the `outputs`. With it ECSW's trial map, sample,
            integrator and step are tuned on held-out data, but for the `trial_map`, `dimension` and `clusters` that
            are given. It warns if the data cannot give that accuracy.

    Returns:
        The model, which can `predict` and be saved.

    Raises:
        SolutionError: if a full run fails.
    """
    box, method = _box(parameters or {}), choice("method", method, [*PROJECTIONS, *HYPER_REDUCTIONS])
    points, table, rounds = _points(box, samples), find_scheme(scheme), 0 if greedy == 0 else whole("greedy", greedy)
    if box.parameters and not callable(system) and not callable(initial):
        raise InputError("with parameters, the system or the initial state should be a function of them")
    if rounds and not box.parameters:
        raise InputError("greedy adds points within the ranges of parameters: give those too")
    request = None if accuracy is None else _request(accuracy, method, outputs, trial_map, dimension, modes, clusters)
    trial_map = "affine" if trial_map is None else trial_map
    first, state = evaluated(system, points[0]), evaluated(initial, points[0])
    unknowns = state_of(first, "initial", state).size
    first = grouped(first, variable_count(np.shape(state), scaled, inner_product, trial_map))
    if inner_product is not None:
        inner_product = regrouped(checked_product(inner_product, unknowns), first)
    sampler = sample_settings(residual_modes, sample_nodes, sampling)
    offline = _Offline(
        OdeFamily(
            system, np.shape(state), first.rows, initial if callable(initial) else None, checked_outputs(outputs)
        ),
        box,
        method,
        positive("dt", dt),
        table,
        basis_settings(unknowns, modes, energy, scaled, inner_product, trial_map, dimension, clusters),
        sampler,
        default_tolerance(False, sampler.sample_nodes) if tolerance is None else positive("tolerance", tolerance),
        whole("attempts", attempts),
        _spread_count(box, samples),
    )

    def run_full_model(values: Values) -> None:
        try:
            run = solve(offline.family.whole(values), evaluated(initial, values), dt=dt, end=end, scheme=table)
        except SolutionError as error:
            error.args = (f"the full run at {label(values) or 'its one point'} failed {error}",)
            raise
        offline.points.append(values)
        offline.runs.append(SnapshotArray(run.times, run.states.reshape(len(run.times), first.rows, -1)))

    for values in points:
        run_full_model(values)
    for _ in range(rounds):
        run_full_model(offline.worst_point())
    sample: Sample | None
    tuning, solver = None, GaussNewton.for_method(method)
    if request:
        basis, metadata, tuned = offline.tune(request)
        sample, check, tuning, solver = tuned.sample, tuned.result, tuned.tuning, solver_for(request.accuracy)
        if "advice" in tuning:
            warnings.warn(tuning["advice"], stacklevel=2)
    else:
        built, sample, check = offline.train()
        basis, metadata = built.basis, built.metadata
    description = OdeDescription(
        method=method,
        check=check,
        tolerance=offline.tolerance,
        scheme=coefficients_of(find_scheme(tuning["scheme"]) if tuning else table),
        dt=tuning["dt"] if tuning else offline.dt,
        end=float(end),
        solver=solver._asdict(),
        shape=list(offline.family.shape),
        system_varies=bool(box.parameters) and not isinstance(system, System),
        initial_varies=callable(initial),
        tuning=tuning,
    )
    return OdeModel(offline.family, basis, metadata, sample, description)
