"""A user's system, with its parameters and outputs, as the reduction pipeline sees it."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from romflow.api.arguments import state_of
from romflow.api.ode import grouped
from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.rom.hyper.interface import Sample
from romflow.rom.offline.training_runs import training_run, training_steps
from romflow.rom.online import ReducedOrderModel, run_in_memory
from romflow.rom.parameters import Values
from romflow.rom.problem import ParametricSystem
from romflow.rom.reduced_basis import BasisMetadata, ReducedBasis
from romflow.rom.snapshots import SnapshotArray
from romflow.rom.weighting import PROJECTIONS
from romflow.system import System

OutputFunctions = Mapping[str, Callable[[Floats], float]]
# The relative error that solving the stages may add up to in a full run.
_NOISE = 1e-7


def evaluated(given: Any, values: Values) -> Any:
    """What a user has `given` as a function of the parameters, or as a constant."""
    if isinstance(given, System) or not callable(given):
        return given
    try:
        inspect.signature(given).bind(**values)
    except TypeError as error:
        wanted = f"the parameters {', '.join(values)} as keywords" if values else "no arguments without parameters"
        raise InputError(f"a function for the system or the initial state should take {wanted}: {error}") from None
    return given(**values)


class FunctionOutputs:
    """The `Outputs` of some functions of a whole state, which they are given in the `shape` of the user's."""

    def __init__(self, functions: OutputFunctions, nodes: int, shape: tuple[int, ...]) -> None:
        self._functions, self._shape = functions, shape
        self.names, self.nodes = list(functions), np.arange(nodes if functions else 0)

    def measure(self, state: Floats) -> Floats:
        values = [np.asarray(function(state.reshape(self._shape).copy())) for function in self._functions.values()]
        for name, value in zip(self.names, values, strict=True):
            if value.size != 1 or value.dtype.kind not in "fiu":
                raise InputError(f"the output '{name}' should give one real number")
        return np.array([value.item() for value in values], dtype=float)

    def moving(self, states: Floats) -> dict[str, Floats]:
        """The outputs along a run, without those that are constant but for the solver's noise.

        A conserved output may be zero, so its noise is also measured: by how far it moves when the states are blurred.
        """
        blurred = states * (1.0 - _NOISE * np.random.default_rng(0).uniform(0.0, 2.0, states.shape))
        signals, nearby = (np.transpose(list(map(self.measure, each))) for each in (states, blurred))
        return {
            name: signal
            for name, signal, other in zip(self.names, signals, nearby, strict=True)
            if not np.std(signal[1:]) <= max(_NOISE * np.abs(signal).max(), np.median(np.abs(other - signal)))
        }


@dataclasses.dataclass(frozen=True)
class OdeFamily(ParametricSystem):
    """The system and the initial state may each be a function of the parameters, as keywords.

    Attributes:
        shape: of the user's states.
        nodes: how many the whole system has.
        initial: None if every run starts from the same state as the training runs.
        sample: the nodes to which the systems are restricted.
    """

    system: System | Callable[..., System]
    shape: tuple[int, ...]
    nodes: int
    initial: Any = None
    functions: OutputFunctions = dataclasses.field(default_factory=dict)
    sample: Ints | None = None
    comm = MPI.COMM_SELF

    def whole(self, values: Values) -> System:
        system = grouped(evaluated(self.system, values), math.prod(self.shape) // self.nodes)
        if not isinstance(system, System) or system.rows != self.nodes:
            raise InputError(f"the system should be a romflow.Ode or a romflow.System with {self.nodes} nodes")
        return system

    def at(self, values: Values) -> System:
        return self.whole(values) if self.sample is None else self.whole(values).restrict(self.sample)

    def outputs(self, values: Values) -> FunctionOutputs:
        return FunctionOutputs(self.functions, self.nodes, self.shape)

    def initial_state(self, values: Values) -> Floats | None:
        return (
            None if self.initial is None else state_of(self.whole(values), "initial", evaluated(self.initial, values))
        )

    def reduced(self, basis: ReducedBasis, metadata: BasisMetadata, method: str | Sample) -> ReducedOrderModel:
        """By one of the `PROJECTIONS`, or on a sample."""
        if isinstance(method, Sample):
            return ReducedOrderModel.on_sample(dataclasses.replace(self, sample=method.nodes), basis, metadata, method)
        return ReducedOrderModel(self, basis, metadata, PROJECTIONS[method])

    def training_snapshots(self, basis: ReducedBasis, metadata: BasisMetadata, dt: float) -> list[SnapshotArray]:
        """Those along each run's projection."""
        model, runs = self.reduced(basis, metadata, "lspg"), range(len(training_steps(metadata, dt)))
        outcomes = (run_in_memory(training_run(model, "projection", dt, run)) for run in runs)
        return [SnapshotArray(outcome.snapshot_times, outcome.snapshots) for outcome in outcomes]
