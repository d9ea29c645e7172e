"""Finding a field's rotations, and their action."""

import numpy as np
import pytest
import sympy as sp
from scipy import linalg

import delaycc as dc
from delaycc import t
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.symmetry.aligning import nearest_angle
from delaycc.engine.symmetry.finding import find_rotations
from delaycc.engine.symmetry.rotation import Rotation
from delaycc.stages.system import field_of
from tests import lasers

x, y, u, v = dc.states("x y u v")
s = sp.Symbol("s")
QUARTER = np.array([[0.0, -1.0], [1.0, 0.0]])
LASER = linalg.block_diag(QUARTER, 0)
RADIUS = x(t) ** 2 + y(t) ** 2


def found(model, scale=1.0, state=None):
    field = field_of(dc.compile(model))
    scale = np.broadcast_to(np.array(scale, dtype=float), field.size)
    return find_rotations(field, scale if state is None else np.array(state, dtype=float), scale)


@pytest.mark.parametrize(
    ("model", "scale"),
    [
        (lasers.cartesian, [0.3, 0.3, 0.01]),
        (lasers.cartesian, [0.3, 0, 0]),
        (lasers.cartesian, [0.3, 1e-9, 1e-4]),
        (lasers.complex_form, [0.3, 0.1, 0.01]),
        (lasers.in_si_units, [1e10, 3e9, 2e24]),
    ],
)
def test_a_laser_has_its_exact_generator_at_any_scales(model, scale):
    (rotation,) = found(model(lasers.MODULATED), scale)
    assert np.array_equal(rotation.matrix, LASER)
    assert not rotation.offset.any()


def test_two_lasers_share_one_rotation():
    (rotation,) = found(lasers.two_lasers(2), [0.3, 0.3, 0.01] * 2)
    assert np.array_equal(rotation.matrix, linalg.block_diag(LASER, LASER))


@pytest.mark.parametrize(
    "delayed",
    [
        lambda z: sp.Integral(sp.exp(-s) * z(t - s), (s, 0, sp.oo)),
        lambda z: z(t - 1 - RADIUS),
        lambda z: z(t - 1).diff(t),
    ],
    ids=["window", "state-dependent", "neutral"],
)
def test_every_kind_of_read_keeps_the_rotation(delayed):
    (rotation,) = found(lasers.stuart_landau(1, delayed=delayed))
    assert np.array_equal(rotation.matrix, QUARTER)


def test_a_large_ring_is_searched_through_its_sparsity():
    xs, ys = (dc.states(" ".join(f"{name}{k}" for k in range(15))) for name in "xy")
    equations = {}
    for mine, other, sign in ((xs, ys, -1), (ys, xs, 1)):
        for k, state in enumerate(mine):
            growth = 1 - xs[k](t) ** 2 - ys[k](t) ** 2
            equations[state] = growth * state(t) + sign * other[k](t) + mine[k - 1](t - 1) / 10
    (rotation,) = found(dc.Model(equations))
    assert np.array_equal(rotation.matrix, np.kron(QUARTER, np.eye(15)))


def test_a_second_harmonic_turns_twice_as_fast():
    equations = {
        x: (1 - RADIUS) * x(t) - x(t) * u(t) - y(t) * v(t),
        y: (1 - RADIUS) * y(t) - x(t) * v(t) + y(t) * u(t),
        u: -u(t - 1) + x(t) ** 2 - y(t) ** 2,
        v: -v(t - 1) + 2 * x(t) * y(t),
    }
    (rotation,) = found(dc.Model(equations))
    assert np.array_equal(rotation.matrix, linalg.block_diag(QUARTER, 2 * QUARTER))


def test_a_centre_off_zero_and_unequal_units():
    real, imaginary = (x(t) - 2) / 1000, y(t)
    growth = 1 - real**2 - imaginary**2
    model = dc.Model({x: 1000 * (growth * real - imaginary), y: growth * imaginary + real})
    (rotation,) = found(model, [1000, 1])
    assert np.array_equal(rotation.matrix, [[0, -1000], [0.001, 0]])
    assert rotation.centre == pytest.approx([2, 0], abs=1e-12)


NO_ROTATION = {
    "linear": {x: -y(t - 1), y: x(t - 1)},
    "scaling": {x: x(t) * sp.sin(y(t - 1) / x(t - 1)), y: x(t) - y(t)},
    "hyperbolic": {x: x(t) * (1 - x(t) ** 2 + y(t) ** 2), y: y(t) * (1 - x(t) ** 2 + y(t) ** 2)},
    "discrete": {x: x(t) - x(t) ** 3 - y(t - 1), y: y(t) - y(t) ** 3 + x(t - 1)},
    "injection": {x: (1 - RADIUS) * x(t) - y(t) + 1e-8, y: (1 - RADIUS) * y(t) + x(t)},
    "conjugate": {x: (1 - RADIUS) * x(t) + x(t - 1), y: (1 - RADIUS) * y(t) - y(t - 1)},
    "delay": {x: -RADIUS * x(t - 1 - x(t) ** 2), y: -RADIUS * y(t - 1 - x(t) ** 2)},
    "sphere": {z: (1 - RADIUS - u(t) ** 2) * z(t - 1) for z in (x, y, u)},
}


@pytest.mark.parametrize("name", NO_ROTATION)
def test_nothing_else_is_taken_for_a_rotation(name):
    assert found(dc.Model(NO_ROTATION[name])) == ()


def skewed():
    """A rotation with two harmonics, a centre and a drift, in coordinates that are not normal."""
    random = np.random.default_rng(1)
    change = linalg.block_diag(np.eye(4) + 0.3 * random.standard_normal((4, 4)), 1)
    matrix = change @ linalg.block_diag(QUARTER, 3 * QUARTER, 0) @ np.linalg.inv(change)
    return Rotation(random.standard_normal(5), matrix), random.standard_normal((7, 5))


def test_the_flow_is_the_matrix_exponential():
    rotation, states = skewed()
    angles = np.linspace(-9, 9, 7)
    exact = Generator(rotation.offset, rotation.matrix).flow(angles, states)
    assert rotation.flow(angles, states) == pytest.approx(exact, abs=1e-11)
    products = rotation.rotate_adjoint(angles, states[::-1]) * rotation.rotate(angles, states)
    assert products.sum(axis=1) == pytest.approx((states[::-1] * states).sum(axis=1))


def test_a_history_is_aligned_with_its_turned_copy():
    rotation, states = skewed()
    angles = np.array([-3.0, 0.1, 2.0])
    turned = rotation.flow(angles[:, None], states)
    assert nearest_angle(rotation, states, turned, np.ones(5)) == pytest.approx(angles)
    shift = Rotation.of(Generator(np.array([1.0, 1, 0, 0, 0])))
    moved = shift.flow(8.0, states)
    assert nearest_angle(shift, states, moved, np.arange(1.0, 6)) == pytest.approx(8)
