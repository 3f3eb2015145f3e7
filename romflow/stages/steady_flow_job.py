"""The full model's iterations towards a steady state, as a job that can be checkpointed."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from romflow.analysis.histories import History, arranged
from romflow.arrays import Floats
from romflow.errors import SolutionError
from romflow.flow.settings import Problem
from romflow.pipeline.runs import counted
from romflow.solvers.nonmonotone import STEADY_FILL, NonmonotoneSolver
from romflow.solvers.steady import FIRST_CFL, SteadySolver
from romflow.stages.flow_jobs import FirstState, FlowJob
from romflow.stages.trim import ANGLE, LiftSearch
from romflow.stages.workspace import Workspace
from romflow.stepping.march import Level

# From another solution the first step can be longer.
_RESTART_CFL = 100.0
# Forces count as settled only over so many steps, and only once the residual has fallen this far.
_SETTLING_STEPS, _SETTLING_RESIDUAL = 4, 1e-3


class Goal(NamedTuple):
    """When a steady run has converged."""

    tolerance: float
    force_tolerance: float | None
    lift: float | None


class SteadyJob(FlowJob):
    """Its "time" counts iterations. A start-up has no `goal`, and takes them all, cautiously, up to a `cfl` number."""

    progress_seconds = (1.0, 60.0)

    def __init__(
        self, workspace: Workspace, problem: Problem, first: FirstState, steps: int, goal: Goal | None, cfl: float
    ) -> None:
        self._goal, self._cfl, self._first_cfl = goal, cfl, min(FIRST_CFL, cfl)
        # A stored run of the first revision goes on as it began.
        self._fast = goal is not None and problem.space.revision > 1
        self._earlier_work: Counter[str] = Counter()
        self._latest_forces: deque[Floats] = deque(maxlen=_SETTLING_STEPS + 1)
        super().__init__(workspace, problem, first, steps, STEADY_FILL if self._fast else 1.0)
        self._trims = goal is not None and goal.lift is not None
        self.columns = arranged([*self._outputs.names, "residual", *[ANGLE] * self._trims])
        self.facts |= {"scheme": "steady"}

    def _set_up(self, problem: Problem) -> None:
        super()._set_up(problem)
        newton, free_stream = self._newton, self._system.free_stream_state()
        self._solver = (
            NonmonotoneSolver(newton, free_stream) if self._fast else SteadySolver(newton, free_stream, self._cfl)
        )

    def _turn_to(self, angle: float, state: Floats) -> None:
        problem = self._system.problem
        if angle != problem.flow.angle_of_attack:
            self._earlier_work.update(self._newton.work())
            self._set_up(replace(problem, flow=problem.flow.replaced({ANGLE: angle})))
        self._solver.move_to(state)

    def first_state(self) -> Floats:
        if (state := self._first(self.rows)) is not None:
            self._solver.move_to(state)
            self._first_cfl = _RESTART_CFL if self._fast else self._first_cfl
        return self._solver.state

    def remember(self, history: History) -> None:
        """The forces of a resumed run before its last state. An iteration whose update was refused repeats them."""
        if history and not self._trims:
            forces = np.column_stack([history["cl"], history["cd"]])
            self._latest_forces.extend(forces[:-1][np.diff(forces, axis=0).any(axis=1)])

    def _have_settled(self, tolerance: float) -> bool:
        """The lift, which may be zero, is measured against the drag too."""
        forces = self._latest_forces
        sizes = np.abs([max(forces[-1], key=abs), forces[-1][1]])
        steady = len(forces) > _SETTLING_STEPS and self._solver.residual_reduction < _SETTLING_RESIDUAL
        return steady and bool((np.ptp(forces, axis=0) <= tolerance * sizes).all())

    def _forces(self) -> Floats:
        values = dict(zip(self._outputs.names, super().measure(Level(0, 0.0, [self._solver.state])), strict=True))
        return np.array([values["cl"], values["cd"]])

    def _take_step(self, numbers: dict[str, float]) -> None:
        """A run that has fallen back to the monotone iteration also resumes with it."""
        solver = self._solver
        solver.monotone |= "monotone" in numbers
        numbers["cfl"] = solver.iterate(numbers.get("cfl", self._first_cfl))
        if self._fast and solver.monotone:
            numbers["monotone"] = 1

    def _iterate(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        step, (tolerance, force_tolerance, lift) = start.step, self._goal or Goal(0.0, None, None)
        search = LiftSearch(lift, numbers, self._system.problem.flow.angle_of_attack) if lift is not None else None
        self._turn_to(search.angle if search else self._system.problem.flow.angle_of_attack, start.past[0])
        forces, judges_forces = self._latest_forces, bool(search or force_tolerance)
        forces.append(self._forces())
        numbers["residual"] = self._solver.residual_reduction
        numbers.pop("settled", None)
        while True:
            converged = self._solver.residual_reduction <= tolerance
            settled = force_tolerance is not None and self._have_settled(force_tolerance)
            if (converged or settled) and (not search or search.has_found(forces[-1][0], force_tolerance)):
                if force_tolerance and not (converged and (not search or search.has_found(forces[-1][0], None))):
                    numbers["settled"] = force_tolerance
                return
            if step >= self._steps:
                break
            if search and (converged or settled or search.can_judge([each[0] for each in forces], numbers["residual"])):
                self._turn_to(search.next_angle(forces[-1][0]), self._solver.state)
                forces.clear()
            step, before = step + 1, self._solver.state
            try:
                self._take_step(numbers)
            except SolutionError as error:
                raise SolutionError(f"at steady iteration {step}: {error}") from None
            numbers["residual"] = self._solver.residual_reduction
            if judges_forces and (self._solver.state is not before or not forces):
                forces.append(self._forces())
            yield Level(step, float(step), [self._solver.state])
        if self._goal:
            raise SolutionError(self._shortfall(step, tolerance, search))

    def _shortfall(self, steps: int, tolerance: float, search: LiftSearch | None) -> str:
        solver = self._solver
        lift = f", with a lift of {self._forces()[0]:.5g} at {search.angle:.4g} degrees" if search else ""
        return (
            f"to converge in {steps} steady iterations{lift}: the residual fell to {solver.residual_reduction:.2g} of "
            f"the free stream's, not {tolerance:g}, and is largest at {solver.worst_place()}. A larger "
            "time.max_iterations goes on from here; an unsteady flow needs an unsteady scheme"
        )

    def _work(self) -> dict[str, int]:
        return {name: count + self._earlier_work[name] for name, count in self._newton.work().items()}

    def advance(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        return counted(self._iterate(start, numbers), numbers, self._work)

    def measure(self, level: Level) -> Floats:
        values = dict(zip(self._outputs.names, super().measure(level), strict=True))
        values = {
            ANGLE: self._system.problem.flow.angle_of_attack,
            "residual": self._solver.residual_reduction,
        } | values
        return np.array([values[name] for name in self.columns])

    def progress(self, level: Level, values: Floats, steps: int) -> str:
        row = dict(zip(self.columns, values, strict=True))
        shown = "  ".join(f"{name} {row[name]:.5g}" for name in ("cl", "cd", *[ANGLE] * self._trims))
        return f"iteration {level.step}  residual {row['residual']:.2e}  {shown}"

    def snapshots(self, level: Level) -> list[Floats]:
        return []
