"""The snapshots from which the residual basis of a hyper-reduced model is made."""

from collections.abc import Sequence

import numpy as np

from romflow.arrays import Floats
from romflow.rom.model import Iteration

# Over a training run, at least this many products with the Jacobian for each mode of the trial basis.
_PRODUCTS_PER_MODE = 4


def plain_residuals(iterations: Sequence[Iteration]) -> list[Floats]:
    """The paper's recipe: the residual of every Gauss-Newton iteration of a step."""
    return [iteration.residual for iteration in iterations]


def residual_and_products(last: Iteration, step: int, steps: int) -> list[Floats]:
    """A step's final residual, and its Jacobian times random combinations of the modes.

    The residual basis must span all of J Phi. A run's own updates lean towards a few directions, and GNAT drifts or
    blows up along the rest. Random combinations, seeded by the step, reach them all equally.
    """
    modes = len(last.update)
    count = -(-_PRODUCTS_PER_MODE * modes // steps)
    directions = np.random.default_rng(step).standard_normal((count, modes))
    change, *products = (
        (last.jacobian @ y.astype(last.jacobian.dtype)).reshape(last.residual.shape) for y in [last.update, *directions]
    )
    return [last.residual + change, *(product.astype(np.float64) for product in products)]
