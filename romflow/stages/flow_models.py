"""One rank's share of a flow's reduced-order model: on the whole mesh, or on a sample mesh."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from romflow.arrays import Floats, Ints
from romflow.case.schema import Case
from romflow.errors import InputError
from romflow.flow.discretisation import Discretisation
from romflow.flow.output_layout import OutputLayout
from romflow.flow.outputs import Outputs, output_submesh
from romflow.flow.periodic_system import flow_system
from romflow.flow.settings import Problem
from romflow.flow.system import FlowSystem
from romflow.mesh.submesh import Submesh
from romflow.parallel import Comm, collective_errors, even_share
from romflow.rom.gauss_newton import GaussNewton
from romflow.rom.hyper.interface import Sample
from romflow.rom.online import ReducedOrderModel, Stepping
from romflow.rom.parameters import Values
from romflow.rom.problem import ParametricSystem
from romflow.rom.reduced_basis import BasisMetadata, ReducedBasis
from romflow.rom.tuning.result import Tuning, clock_at
from romflow.rom.tuning.trials import solver_for
from romflow.rom.weighting import WeightingRule, users_weighting
from romflow.stages.workspace import Workspace
from romflow.store.bases import load_basis
from romflow.store.models import OutputMesh, open_model


class FlowFamily(ParametricSystem):
    """A case's flows over its parameters, on one submesh, which it moves to each shape.

    It keeps the set-up of the latest shape. With shapes `at` is collective, since a cell may fold on any rank.
    """

    def __init__(self, case: Case, submesh: Submesh, output_mesh: OutputMesh, comm: Comm) -> None:
        self._case, self._submesh, self._output_mesh = case, submesh, output_mesh
        self.comm, self.steady = comm, case.time.steady
        self._discretisation, self._output_layout = Discretisation(submesh), OutputLayout(*output_mesh)
        self._problem = functools.lru_cache(1)(lambda items: case.at(dict(items)).problem(submesh.mesh.dimension))

    @classmethod
    def of(cls, workspace: Workspace, case: Case | None = None) -> "FlowFamily":
        """Of the workspace's case, or of a variant of it, on this rank's subdomain. Collective."""
        subdomain, probes = workspace.domain.subdomain, workspace.domain.facts.probes
        output_mesh = OutputMesh(output_submesh(workspace.problem(), subdomain, probes), probes)
        return cls(case or workspace.case, subdomain, output_mesh, workspace.comm)

    @property
    def nodes(self) -> Ints:
        """Those at which it reads the state, the submesh's first."""
        own, observed = self._submesh.nodes, self._output_mesh.mesh.nodes
        return np.append(own, observed[~np.isin(observed, own)])

    def problem(self, values: Values) -> Problem:
        return self._problem(tuple(values.items()))

    def at(self, values: Values) -> FlowSystem:
        with collective_errors(self.comm) if self._submesh.has_shapes else contextlib.nullcontext():
            system = flow_system(self.problem(values), self._submesh, self._discretisation)
        return system

    def outputs(self, values: Values) -> Outputs:
        return Outputs(self.problem(values), *self._output_mesh, self._output_layout)

    def reference_state(self, values: Values) -> Floats:
        return self.problem(values).uniform_state

    def output_defect(self, outputs: Floats) -> str | None:
        valid = np.isfinite(outputs).all() and (outputs[: len(self._case.probes)] > 0.0).all()
        return None if valid else "negative pressure at a probe, or no finite force"


def scheme_name(case: Case, tuning: Tuning | None) -> str:
    return case.rom.scheme or (tuning["scheme"] if tuning else case.time.scheme)


def _tuned_solver(case: Case, tuning: Tuning) -> GaussNewton:
    rom, solver = case.rom, solver_for(tuning["accuracy"])
    solver = solver._replace(tolerance=rom.tolerance) if "tolerance" in rom.model_fields_set else solver
    return solver if rom.jacobian_steps is None else solver._replace(jacobian_steps=rom.jacobian_steps)


def is_as_tuned(case: Case, tuning: Tuning) -> bool:
    """Whether the case leaves the model as it was validated, or only solves its steps more exactly."""
    rom, solver, validated = case.rom, _tuned_solver(case, tuning), solver_for(tuning["accuracy"])
    return (
        rom.scheme in (None, tuning["scheme"])
        and rom.dt in (None, "auto", tuning["dt"])
        and rom.modes in (None, tuning["modes"], tuning["asked_modes"])
        and solver.tolerance <= validated.tolerance
        and solver.jacobian_steps <= validated.jacobian_steps
    )


def _tuned_stepping(case: Case, metadata: BasisMetadata, tuning: Tuning) -> Stepping:
    """What the case sets replaces what was tuned. The clock then no longer holds."""
    rom, samples = case.rom, metadata.samples
    scheme, dt = case.scheme(scheme_name(case, tuning)), rom.dt if isinstance(rom.dt, float) else tuning["dt"]
    stepping = Stepping.fixed(scheme, dt, rom.end or case.time.end or 0.0, _tuned_solver(case, tuning))
    clock = clock_at(tuning, samples, case.parameter_values(samples.names)) if is_as_tuned(case, tuning) else 1.0
    return stepping._replace(clock=clock)


def stepping_of(case: Case, method: str, metadata: BasisMetadata, modes: int, tuning: Tuning | None = None) -> Stepping:
    """What `[rom]` and `[time]` ask of a method with so many `modes`, which may have a `tuning`."""
    rom, time = case.rom, case.time
    if tuning:
        return _tuned_stepping(case, metadata, tuning)
    solver = GaussNewton.for_method(method, rom.tolerance, rom.jacobian_steps, rom.conservative)
    if time.steady:
        return Stepping.steady(solver)
    assert time.dt and time.end
    scheme, dt, end = case.scheme(case.rom_scheme), rom.dt or time.dt, rom.end or time.end
    if dt == "auto":
        return Stepping.automatic(scheme, time.dt, end, solver, metadata, modes)
    return Stepping.fixed(scheme, dt, end, solver)


def read_weighting(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"PK"
        return sparse.load_npz(path) if packed else np.load(path, mmap_mode="r")
    except OSError as error:
        raise InputError(f"rom.weighting: cannot read {path}: {error.strerror or error}") from None
    except Exception as error:
        raise InputError(
            f"rom.weighting: {path} is neither from numpy.save nor from scipy.sparse.save_npz ({error})"
        ) from None


def on_whole_mesh(
    workspace: Workspace, weighting: WeightingRule | Path, metadata: BasisMetadata, modes: int
) -> ReducedOrderModel:
    """From the stored basis. A path as the `weighting` names a user's matrix."""
    comm, subdomain, facts = workspace.comm, workspace.domain.subdomain, workspace.domain.facts
    family, rows = FlowFamily.of(workspace), subdomain.nodes[: subdomain.rows]
    with collective_errors(comm):
        basis = load_basis(workspace.basis_path, family.nodes, modes)
    if not isinstance(weighting, Path):
        return ReducedOrderModel(family, basis, metadata, weighting)
    with collective_errors(comm):
        fixed = users_weighting(read_weighting(weighting), rows, facts.nodes, len(basis.product.scales), comm)
    fixed.check_rank(basis.restrict(rows).trial.tangent(np.zeros(modes)))
    return ReducedOrderModel(family, basis, metadata, lambda *_: fixed)


def on_sample_mesh(
    case: Case,
    sample: Sample,
    meshes: tuple[Submesh, OutputMesh],
    basis_at: Callable[[Ints], ReducedBasis],
    metadata: BasisMetadata,
    comm: Comm,
) -> ReducedOrderModel:
    """From the whole sample mesh and output mesh. It does not communicate."""

    def share(mesh: Submesh) -> Submesh:
        # The stored order keeps neighbours together, so consecutive rows share most of their layers.
        return mesh.extract(np.array(even_share(comm, mesh.rows), dtype=int))

    sample_mesh, (output_mesh, probes) = meshes
    family = FlowFamily(case, share(sample_mesh), OutputMesh(share(output_mesh), probes), comm)
    return ReducedOrderModel.on_sample(family, basis_at(family.nodes), metadata, sample)


def from_model_file(
    path: Path, case: Case, method: str, metadata: BasisMetadata, modes: int | None, comm: Comm
) -> ReducedOrderModel:
    with collective_errors(comm), open_model(path) as file:
        meshes, basis_at = (
            (file.sample_mesh(method), file.output_mesh()),
            functools.partial(file.basis, modes=modes, method=method),
        )
        model = on_sample_mesh(case, file.sample(method), meshes, basis_at, metadata, comm)
    return model
