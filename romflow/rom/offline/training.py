"""Training the hyper-reduced methods: choose each one's sample, check it, and enlarge it until it passes."""

import functools
import logging
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NotRequired, TypedDict

from romflow.analysis.histories import finite
from romflow.checkpoints import Arrays, Checkpoints
from romflow.errors import InputError, SolutionError
from romflow.parallel import Comm, even_share, on_root
from romflow.rom.hyper import HYPER_REDUCTIONS
from romflow.rom.hyper.interface import Sample, TrainingData, checked_sample
from romflow.rom.offline.basis import Decomposition
from romflow.rom.offline.training_runs import RECIPES
from romflow.rom.online import ReducedOrderModel
from romflow.rom.snapshots import SnapshotMatrix, SnapshotSource
from romflow.rom.validation import Check

log = logging.getLogger("romflow")

DEFAULT_ATTEMPTS = 3
# Each attempt has so many times the sample nodes, and the residual modes, of the one before.
_MORE_NODES, _MORE_RESIDUAL_MODES = 1.6, 1.4
_DEFAULT_MEMORY = 2**30


class SampleSettings(NamedTuple):
    """The size of the first attempt's sample, where it is given, and how its nodes are chosen."""

    residual_modes: int | None = None
    sample_nodes: int | None = None
    sampling: str = "greedy"
    seeds: Sequence[int] = ()  #: nodes that a gappy sample starts with
    decomposition: Decomposition = Decomposition()

    def sizes(self, modes: int, attempt: int = 0) -> tuple[int, int]:
        """The numbers of residual modes and of sample nodes for a basis of so many `modes`."""
        # A small trial basis leaves a large residual, which needs modes of its own.
        usual = max(3 * modes, 60)
        residual_modes = self.residual_modes or max(min(usual, self.sample_nodes or usual), modes)
        sample_nodes = self.sample_nodes or round(4 / 3 * residual_modes)
        growth = 1.0 if self.residual_modes else _MORE_RESIDUAL_MODES**attempt
        return round(residual_modes * growth), round(sample_nodes * _MORE_NODES**attempt)

    def check(self, modes: int, variables: int, prefix: str = "") -> None:
        """Refuse sizes that cannot determine the reduced problem. Messages put `prefix` before the settings' names."""
        residual_modes, sample_nodes = self.sizes(modes)
        if residual_modes < modes:
            raise InputError(
                f"{residual_modes} residual modes cannot determine the basis: "
                f"{prefix}residual_modes must be at least its {modes} modes"
            )
        if sample_nodes * variables < residual_modes:
            raise InputError(
                f"{sample_nodes} sample nodes cannot determine {residual_modes} residual modes: "
                f"{prefix}sample_nodes must be at least {-(-residual_modes // variables)}"
            )


class MethodResult(TypedDict):
    """One method's sample. `error` and `passed` are there if it was checked; the error is None after a blow-up."""

    sample_nodes: int
    digest: str
    residual_modes: NotRequired[int]
    sample_mesh_nodes: NotRequired[int]
    method: NotRequired[str]
    error: NotRequired[float | None]
    passed: NotRequired[bool]


@dataclass
class Training:
    """How far a training has come. It can go on from any attempt.

    Attributes:
        open: the methods that need another attempt.
        made: the number of attempts.
        samples, methods: each method's best sample so far, and its result.
        attempts: the result of every check.
    """

    open: list[str]
    made: int = 0
    samples: dict[str, Sample] = field(default_factory=dict)
    methods: dict[str, MethodResult] = field(default_factory=dict)
    attempts: list[MethodResult] = field(default_factory=list)
    seconds: float = 0.0


class Acceptance(NamedTuple):
    """Which methods are checked, and how. Without a `tolerance` any that does not blow up passes."""

    check: Check
    methods: Collection[str]
    tolerance: float | None
    attempts: int = DEFAULT_ATTEMPTS

    def judge(
        self, result: MethodResult, model: ReducedOrderModel, method: str, before_run: Callable[[], None] = lambda: None
    ) -> float:
        """Check a model, and enter the outcome in its `result`. Returns the error, which a blow-up makes infinite."""
        error = self.check.error(model, method, before_run)
        result["error"], result["passed"] = finite(error), error < math.inf and error <= (self.tolerance or error)
        measure = "differs from LSPG on the whole mesh by" if model.metadata.steady else "has a fluctuation error of"
        outcome = f"{measure} {error:.2%}" if math.isfinite(error) else "blows up"
        log.info("train: %s on %d sample nodes %s", method, result["sample_nodes"], outcome)
        return error


def default_tolerance(steady: bool, sample_nodes: int | None) -> float | None:
    """None for a sample of a given size, which is then not enlarged."""
    return None if sample_nodes else 0.01 if steady else 0.1


def trainable(method: str, recipe: str) -> bool:
    """Whether a method is hyper-reduced, and a recipe's snapshots can train it."""
    return method in HYPER_REDUCTIONS and (RECIPES[recipe].products or not HYPER_REDUCTIONS[method].needs_products)


def check_warning(method: str, result: MethodResult, tolerance: float | None) -> str | None:
    """Why a method's sample may not be good enough."""
    if "passed" not in result:
        return f"{method} has not been checked, since the training did not name it: add it to rom.methods and train"
    if result["passed"]:
        return None
    if result["error"] is None:
        return f"{method} blows up in the training's check"
    return f"{method} has a fluctuation error of {result['error']:.2%}, not {tolerance:.2%}, in the training's check"


def _checked_sample(method: str, sample: Sample, matrix: SnapshotMatrix) -> Sample:
    if not isinstance(sample, Sample):
        raise InputError(f"the train of '{method}' should return a romflow.Sample, not a {type(sample).__name__}")
    sample = checked_sample(sample, matrix.variables, f"the sample of '{method}'")
    if (sample.nodes[1:] <= sample.nodes[:-1]).any() or sample.nodes[-1] >= matrix.node_count:
        raise InputError(f"the sample of '{method}' should have ascending nodes from 0 to {matrix.node_count - 1}")
    return sample


def choose_samples(
    runs: Sequence[SnapshotSource],
    methods: Sequence[str],
    settings: SampleSettings,
    modes: int,
    comm: Comm,
    attempt: int = 0,
    checkpoints: Checkpoints | None = None,
) -> dict[str, Sample]:
    """Each method's sample, from the training runs' snapshots for a basis of so many `modes`."""
    if not (runs := [run for run in runs if len(run.times)]):
        raise SolutionError("no projected snapshot is a valid state of the system: keep more modes")
    checkpoints = (checkpoints or Checkpoints(comm)).within(f"attempt {attempt}")
    matrix = SnapshotMatrix(runs, even_share(comm, runs[0].shape[0]), comm, checkpoints.within("data"))
    residual_modes, count = settings.sizes(modes, attempt)
    count, memory = min(count, matrix.node_count), settings.decomposition.memory or _DEFAULT_MEMORY
    log.info("train: choosing %d nodes from %d snapshots of the residual", count, matrix.shape[1])
    decompose = functools.partial(settings.decomposition.of, modes=residual_modes, quiet=not settings.residual_modes)
    data = TrainingData(matrix, count, decompose, settings.sampling, settings.seeds, memory)

    def train(method: str, _: Checkpoints) -> Arrays:
        sample = HYPER_REDUCTIONS[method].train(data)
        checked = on_root(comm, lambda: _checked_sample(method, sample, matrix))
        return {name: array for name, array in vars(checked).items() if array is not None}

    found = {name: checkpoints.within(f"samples/{name}").once(functools.partial(train, name)) for name in methods}
    matrix.checkpoints.drop()
    return {method: Sample(**arrays) for method, arrays in found.items()}


def _describe(sample: Sample) -> MethodResult:
    result = MethodResult(sample_nodes=len(sample.nodes), digest=sample.digest)
    if sample.matrix is not None:
        result["residual_modes"] = sample.matrix.shape[2]
    return result


def train_samples(
    training: Training,
    runs: Sequence[SnapshotSource],
    settings: SampleSettings,
    acceptance: Acceptance,
    model_on: Callable[[Sample], ReducedOrderModel],
    modes: int,
    comm: Comm,
    checkpoints: Checkpoints | None = None,
) -> Iterator[None]:
    """Bring a `training` to its end, and yield between its attempts so that it can be stored.

    Args:
        runs: the training runs' snapshots.
        model_on: makes the model on a sample, with all `modes` of the basis.
        checkpoints: for the progress within an attempt. They get an offer wherever the training may be interrupted.
    """
    checkpoints = checkpoints or Checkpoints(comm)
    while training.open and training.made < acceptance.attempts:
        checkpoints.offer()
        start, failing = time.perf_counter(), []
        samples = choose_samples(runs, training.open, settings, modes, comm, training.made, checkpoints)
        largest = settings.sizes(modes, training.made)[1] >= max(run.shape[:1] for run in runs)[0]
        for method, sample in samples.items():
            result, error = _describe(sample), math.inf
            if method in acceptance.methods:
                error = acceptance.judge(result, model_on(sample), method, checkpoints.offer)
                training.attempts.append({**result, "method": method})
                if not result["passed"] and not largest:
                    failing.append(method)
            best = training.methods[method].get("error") if method in training.methods else None
            if best is None or error < best:
                training.methods[method], training.samples[method] = result, sample
        training.open, training.made = failing, training.made + 1
        training.seconds += time.perf_counter() - start
        if failing:
            yield
