"""The snapshots from which the residual basis of a hyper-reduced model is made.

That basis must span the residuals that the model leaves, and all of J Phi. A run's own updates lean towards a few
directions, and GNAT drifts or blows up along the rest. Products with random combinations of the modes reach them all.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from romflow.arrays import Floats
from romflow.rom.model import Iteration
from romflow.rom.space import TrialSpace
from romflow.stepping.schemes import Stage
from romflow.system import System

# A training run gives at least this many products for each mode of the trial basis, and at least this many in all.
_PRODUCTS_PER_MODE = 4
_FEWEST_PRODUCTS = 240


def random_directions(step: int, steps: int, modes: int) -> Floats:
    """(count, modes) the combinations for one of a run's steps, seeded by its number. A long run skips some steps."""
    wanted = max(_PRODUCTS_PER_MODE * modes, _FEWEST_PRODUCTS)
    count = 0 if step % max(steps // wanted, 1) else -(-_PRODUCTS_PER_MODE * modes // steps)
    return np.random.default_rng(step).standard_normal((count, modes))


def iteration_snapshots(last: Iteration, directions: Floats) -> list[Floats]:
    """The residual that an LSPG step leaves, and its Jacobian times the directions."""
    change, *products = ((last.jacobian @ y).reshape(last.residual.shape) for y in [last.update, *directions])
    return [last.residual + change, *products]


class Replay:
    """A `Model` that solves nothing: it follows the projection of the full model's snapshots onto the trial space.

    Args:
        times, coordinates: (snapshots,) and (snapshots, modes). A cubic spline joins them.
    """

    def __init__(self, system: System, space: TrialSpace, times: Floats, coordinates: Floats) -> None:
        self._system, self._space, self._path = system, space, CubicSpline(times, coordinates)
        self._row_factors = system.row_weights() / space.scales

    def solve(self, stage: Stage, guess: Floats, previous: Floats) -> Floats:
        self._stage = stage
        return self._path(stage.time)

    def snapshots(self, directions: Floats) -> list[Floats]:
        """The scaled residual of the last stage on the path, and its Jacobian times the directions."""
        system, space, stage = self._system, self._space, self._stage
        combinations = (
            np.array([self._path(stage.time), stage.base, *directions]) @ space.modes.reshape(-1, space.size).T
        )
        here, base, *vectors = combinations.reshape(-1, *space.origin.shape) * space.scales
        state, rows = space.origin + here, slice(system.rows)
        results = [stage._replace(base=base[rows]).residual(here[rows], system.rhs(state, stage.time))]
        for vector in vectors:
            results.append(
                vector[rows] - stage.weight * system.jacobian_action(state, stage.time, vector[:, :, None])[..., 0]
            )
        return [result * self._row_factors for result in results]
