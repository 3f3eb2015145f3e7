"""A trial basis in memory."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI

from romflow.analysis.increments import IncrementErrors, Increments
from romflow.analysis.projection import Projection
from romflow.analysis.spectra import power_spectra, time_scales
from romflow.api.arguments import finite_array, scales_of, state_of, whole
from romflow.api.trajectory import Trajectory
from romflow.arrays import Floats
from romflow.basis.pod import DEFAULT_ENERGY
from romflow.basis.pod import pod as decompose
from romflow.errors import InputError
from romflow.rom.space import TrialSpace, fluctuation_scales
from romflow.system import System


class Basis:
    """The states origin + scales * (modes @ coordinates). A reduced model starts from the origin.

    Args:
        origin: a state.
        modes: (unknowns, size) orthonormal columns.
        scales: one for each variable, or one for all.

    Attributes:
        singular_values: of the normalised snapshots, if `pod` made the basis.
    """

    def __init__(self, origin: Any, modes: Any, scales: Any = 1.0) -> None:
        self.origin, self.modes = finite_array("origin", origin), finite_array("modes", modes)
        self.scales = finite_array("scales", scales).ravel()
        self.singular_values: Floats = np.zeros(0)
        self._projection: Projection | None = None
        if self.modes.ndim != 2 or len(self.modes) != self.origin.size:
            raise InputError(f"modes should have the shape ({self.origin.size}, size), not {self.modes.shape}")
        if np.abs(self.modes.T @ self.modes - np.eye(self.size)).max() > 1e-6:
            raise InputError("the modes should be orthonormal: numpy.linalg.qr makes them so")
        if self.origin.size % len(self.scales) or self.scales.min() <= 0.0:
            raise InputError("scales should have one positive entry for each variable")

    @property
    def size(self) -> int:
        return int(self.modes.shape[1])

    def leading(self, size: int) -> Basis:
        """The basis of the first `size` modes."""
        basis = Basis(self.origin, self.modes[:, : whole("size", size, self.size)], self.scales)
        basis.singular_values, whole_projection = self.singular_values, self._projection
        basis._projection = whole_projection and whole_projection._replace(
            coordinates=whole_projection.coordinates[:, :size]
        )
        return basis

    def states(self, coordinates: Any) -> Floats:
        """From (..., size) to (..., the origin's shape)."""
        departures = (np.asarray(coordinates) @ self.modes.T).reshape(-1, len(self.scales)) * self.scales
        return self.origin + departures.reshape(*np.shape(coordinates)[:-1], *self.origin.shape)

    def coordinates(self, states: Any) -> Floats:
        """Of the nearest states in the basis: the inverse of `states`."""
        departures = (np.asarray(states) - self.origin).reshape(-1, len(self.scales)) / self.scales
        return departures.reshape(*np.shape(states)[: np.ndim(states) - self.origin.ndim], -1) @ self.modes

    def power_spectra(self) -> tuple[Floats, Floats]:
        """The frequencies, and (frequencies, size) each mode's spectral density in the snapshots, of integral one."""
        return power_spectra(*projection_of(self).runs()[0])

    def time_scales(self) -> Floats:
        """(size,) one over the frequency below which 95% of each mode's energy lies."""
        return time_scales(*projection_of(self).runs()[0])

    def increment_errors(self) -> IncrementErrors:
        """How much of the snapshots' change over each of its `steps` the leading 1, 2, ... modes miss.

        `largest` and `overall` are (steps, size): the worst fraction over the run, and that of all changes together.
        """
        return projection_of(self).increment_errors()


def projection_of(basis: Basis) -> Projection:
    if basis._projection is None:
        raise InputError("this needs the snapshots' coordinates, which only a basis from romflow.pod has")
    return basis._projection


def space_of(system: System, basis: Basis) -> TrialSpace:
    origin = state_of(system, "the basis's origin", basis.origin)
    return TrialSpace(origin, basis.modes.reshape(*origin.shape, -1), scales_of(system, basis.scales))


def pod(run: Trajectory, *, modes: int | None = None, energy: float | None = None, scaled: bool = False) -> Basis:
    """The paper's POD: of the states minus the first, each normalised to unit length.

    Give the number of `modes`, or the share of the `energy` that they must hold, by default 0.9999. With `scaled`, each
    variable of states of the shape (nodes, variables) is first divided by its rms departure from the first state.
    """
    states, times = finite_array("the states", run.states), finite_array("the times", run.times)
    if times.ndim != 1 or not 2 <= len(times) == len(states) or np.ptp(np.diff(times)) >= 1e-6 * (times[1] - times[0]):
        raise InputError("a run should have two or more states, and as many equally spaced, rising times")
    if times[0] != 0.0:
        raise InputError("a reduced model starts at time 0, so the run must too: shift its times, and those of f")
    origin, departures = (
        states[0],
        (states - states[0]).reshape(len(states), -1, states.shape[2] if states.ndim == 3 and scaled else 1),
    )
    scales: Floats = np.ones(departures.shape[2])
    if scaled:
        squares = (departures[1:] ** 2).mean(axis=(0, 1)), (origin.reshape(-1, len(scales)) ** 2).mean(axis=0)
        scales = fluctuation_scales(*squares, range(len(scales)))
    matrix = (departures / scales).reshape(len(states), -1).T
    energy = DEFAULT_ENERGY if modes is None and energy is None else energy
    result = decompose(matrix, MPI.COMM_SELF, energy=energy, modes=None if modes is None else whole("modes", modes))
    basis = Basis(origin, result.basis, scales)
    basis.singular_values = result.singular_values
    basis._projection = Projection(
        np.array([len(times)]), times, matrix.T @ basis.modes, Increments.of([times]).squares(matrix)
    )
    return basis
