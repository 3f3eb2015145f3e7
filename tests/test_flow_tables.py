"""A boundary condition or a turbulence model is one class and one line in a table."""

import importlib.util
import sys

import numpy as np
import pytest
from flows import SIDES, box, full_model, rough_state, trajectory
from scipy.special import erf

from romflow.flow.conditions import CONDITIONS
from romflow.flow.conditions.base import Condition, StrongCondition, Term
from romflow.flow.conditions.fluxes import face_quadrature
from romflow.flow.conditions.no_slip import NoSlip
from romflow.flow.models import MODELS, Model
from romflow.flow.outline import wall_distance
from romflow.flow.outputs import Outputs, output_submesh
from romflow.flow.system import FlowSystem
from romflow.mesh.dual import dual_metrics
from romflow.mesh.probes import locate_probes
from romflow.mesh.submesh import Submesh
from romflow.physics.spalart_allmaras import SpalartAllmaras
from romflow.section import Positive
from romflow.simd.functions import vector


class Belt(StrongCondition):
    speed: Positive | None = None
    """how fast the wall moves along x."""

    wall = True
    viscous_wall = True

    def face_values(self, problem):
        return [self.speed, 0.0]

    @classmethod
    def rows(cls, problem, patch):
        return Term(belt_node, "net primitive", {"velocity": patch.values})

    @classmethod
    def traction(cls, patch):
        return NoSlip.traction(patch)

    @classmethod
    def initialise(cls, problem, patch, primitive):
        primitive[patch.nodes, problem.equations.velocity] = patch.values


def belt_node(equations, constants, net, primitive, inverse_volume, rate, velocity):
    node, change = primitive[0], net[0] * inverse_volume
    change[equations.velocity] = velocity * change[0] + (velocity - node[equations.velocity]) * (rate * node[0])
    return [change]


class Suction(Condition):
    mass_flux: Positive | None = None
    """the mass that leaves through unit area."""

    impermeable = True

    def face_flux(self, problem):
        return Term(suction_face, "primitive", {"mass_flux": self.mass_flux})


def suction_face(equations, constants, primitive, normal, area, mass_flux):
    return face_quadrature([vector([mass_flux, *[0.0] * (equations.unknowns - 1)])] * len(primitive), area)


class Decaying(SpalartAllmaras):
    @staticmethod
    def source(nu_tilde, nu, velocity_gradient, length):
        return SpalartAllmaras.source(nu_tilde, nu, velocity_gradient, length[0]) - nu_tilde / length[1]


@pytest.fixture
def settings(monkeypatch):
    """A copy of `romflow.flow.settings`, loaded after the tables have got their new lines."""
    monkeypatch.setitem(CONDITIONS, "belt", Belt)
    monkeypatch.setitem(CONDITIONS, "suction", Suction)
    monkeypatch.setitem(MODELS, "decaying", Model(True, Decaying, lambda *lengths: np.column_stack(lengths)))
    origin = importlib.util.find_spec("romflow.flow.settings").origin
    spec = importlib.util.spec_from_file_location("extended_settings", origin)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    return module


def make_system(settings, mesh, conditions, **flow):
    tables = [{"kind": condition} if isinstance(condition, str) else condition for condition in conditions]
    boundaries = {side: settings.Boundary(**table) for side, table in zip(SIDES, tables, strict=False)}
    problem = settings.Problem(settings.Flow(**flow), settings.Space(), boundaries, mesh.dimension)
    return FlowSystem(problem, Submesh.whole(mesh, wall_distance(problem, mesh), problem.layers))


def test_a_new_condition_brings_its_word_its_options_and_their_checks(settings):
    belt = settings.Boundary(kind="Belt", speed=2)
    assert list(belt.mistakes(settings.Flow(model="euler", mach=0.5), ())) == [
        "'belt' needs viscosity; with 'euler' use 'slip'"
    ]
    assert settings.Boundary.model_fields["speed"].description == "`belt`: how fast the wall moves along x."
    for table, message in [
        ({"kind": "belt", "speed": -1}, "greater than 0"),
        ({"kind": "belt", "delta": 1}, "'belt' has no option 'delta'; it takes speed"),
        ({"kind": "slip", "speed": 1}, "'slip' has no option 'speed'; it takes none"),
    ]:
        with pytest.raises(ValueError, match=message):
            settings.Boundary(**table)


def test_a_new_moving_wall_solves_stokess_first_problem(settings):
    """u = U + (1 - U) erf(y / 2 sqrt(nu t)), and the stress on the wall is (1 - U) sqrt(nu / pi t)."""
    # The box is so long that no sound from its ends reaches the middle.
    speed, nu, time, length = 1.5, 0.01, 1.0, 400.0
    mesh = box(10, 80, size=(length, 1.0))
    conditions = ["farfield", "outlet", {"kind": "belt", "speed": speed}, "slip"]
    system = make_system(settings, mesh, conditions, model="laminar", mach=0.1, reynolds=1 / nu)
    state = trajectory(full_model(system, 1e-6), system.free_stream_state(), time / 40, 40)[-1]
    middle = mesh.points[:, 0] == length / 2
    exact = speed + (1 - speed) * erf(mesh.points[middle, 1] / (2 * np.sqrt(nu * time)))
    np.testing.assert_allclose(state[middle, 1] / state[middle, 0], exact, atol=2e-3)

    probes = locate_probes(mesh, {})
    outputs = Outputs(system.problem, output_submesh(system.problem, system.submesh, probes), probes)
    markers, table = outputs.surface(state[outputs.nodes])
    (cf,) = table[(markers == mesh.markers.index("bottom")) & (table[:, 0] == length / 2), 4]
    assert cf == pytest.approx(2 * (1 - speed) * np.sqrt(nu / (np.pi * time)), rel=0.01)


def test_a_new_face_flux_is_all_that_a_closed_box_loses(settings):
    mesh = box(7, 6, size=(3.0, 1.0), distortion=0.2)
    conditions = ["slip", "slip", {"kind": "suction", "mass_flux": 0.02}, "slip"]
    system = make_system(settings, mesh, conditions, model="euler", mach=0.5)
    rates = system.rhs(rough_state(system), 0.0)
    assert dual_metrics(mesh).dual_volumes @ rates[:, 0] == pytest.approx(-0.02 * 3.0, rel=1e-12)


def test_a_new_model_gets_its_own_source_term_and_length_scales(settings):
    mesh, conditions = box(5, 4, size=(1.5, 1.6)), ["farfield"] * 4
    usual, decaying = (
        make_system(settings, mesh, conditions, model=model, mach=0.5, reynolds=100) for model in ("sa", "decaying")
    )
    state = rough_state(usual)
    expected = usual.rhs(state, 0.0)
    expected[:, -1] -= state[:, -1] / np.hypot(0.3, 0.4)
    np.testing.assert_allclose(decaying.rhs(state, 0.0), expected, rtol=1e-10)
