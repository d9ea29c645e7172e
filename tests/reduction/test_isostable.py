"""The isostable frame: closed forms, the order of its residual, resonances, and its range."""

import numpy as np
import pytest
import sympy as sp
from oscillators import quietly, reference_cycle, stuart_landau, x, y, z

import delaycc as dc
from delaycc import Model, t


def test_stuart_landau_closed_forms():
    """ψ = (1 − 1/ρ²)/2 decays as exp(−2t), and the asymptotic phase is the angle less c·log ρ."""
    shear = 0.6
    reduction = dc.reduce(stuart_landau(shear=shear), frame="isostable", order=16)
    theta, r = np.linspace(0, 6, 7)[:, None], np.array([-0.1, 0.0, 0.05, 0.1])
    unit = 1 / np.hypot(1, shear)  # the mode has a maximum of 1 in x
    radius = (1 - 2 * unit * r) ** -0.5
    angle = theta + shear * np.log(radius)
    outward = np.stack([np.sin(angle), -np.cos(angle)], axis=-1)
    along, radius = np.stack([np.cos(angle), np.sin(angle)], axis=-1), radius[:, None]
    assert reduction.state(theta, r) == pytest.approx(radius * outward, abs=1e-9)
    response = reduction.response(theta, r)
    assert response[..., 0, :] == pytest.approx((along - shear * outward) / radius, abs=1e-9)
    assert response[..., 1, :] == pytest.approx(outward / radius**3 / unit, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "modes"),
    [
        ("gene", 1), ("her1", 1), ("mackey_glass_1.2", 1), ("stuart_landau_feedback", 2),
        ("cubic_window", 1), ("cubic", 3),
    ],
)  # fmt: skip
@pytest.mark.parametrize("order", [2, 5])
def test_the_manifold_is_a_solution_to_its_order(name, modes, order):
    """A simulation started on the manifold stays on it, but for a miss that falls as r^(N+1)."""
    reduction = quietly(dc.reduce, reference_cycle(name), modes, "isostable", order)
    times, misses = np.linspace(0, reduction.period, 20), []
    for size in np.array([0.06, 0.03]) * reduction.amplitude_range[1] * order / 2:
        start = 0.7, size * np.array([1, 0.5, -0.3][:modes]).squeeze()
        truth = dc.simulate(reduction, times, reduction.history(*start), rtol=1e-13)
        misses.append(np.abs(reduction.state(start[0], start[1], times) - truth.x).max())
    assert np.log2(misses[0] / misses[1]) == pytest.approx(order + 1, abs=0.35)


def driven(rate):
    """Stuart-Landau, with λ1 = −0.4, driving a state that decays at another rate."""
    equations = dict(zip((x, y), stuart_landau(rate=0.2).rhs, strict=True))
    return Model({**equations, z: x(t) ** 2 + y(t) ** 2 - rate * z(t)}, history=[0.8, 0.1, 0.5])


@pytest.mark.parametrize("rate", [1.6, 1.6001])
def test_a_resonance_stops_the_series_and_says_so(rate):
    with pytest.warns(dc.DelayccWarning, match="stops at order 3.*order 4.*resonance"):
        assert dc.reduce(driven(rate), frame="isostable", order=6).order == 3


def test_away_from_resonance_the_series_goes_on():
    assert dc.reduce(driven(1.8), frame="isostable", order=6).order == 6


def test_a_resonance_between_the_modes_that_are_kept():
    with pytest.raises(dc.ConvergenceError, match=r"no isostable frame.*resonance"):
        dc.reduce(driven(0.8), modes=2, frame="isostable")


def test_the_range_lies_inside_the_radius_of_convergence():
    """Stuart-Landau's series is that of (1 − 2r)^(−1/2)."""
    ends = [dc.reduce(stuart_landau(), frame="isostable", order=n).amplitude_range for n in (4, 16)]
    assert 0.1 < ends[0][1] < ends[1][1] < 0.5
    assert -0.5 < ends[1][0] < -0.1


def test_a_simulation_that_leaves_the_range_warns():
    reduction = dc.reduce(reference_cycle("gene"), frame="isostable", order=4)
    with pytest.warns(dc.DelayccWarning, match="leaves the range"):
        reduction.simulate([30], (0, 0), {x: 0.6 * sp.sin(2 * sp.pi * t / reduction.period + 0.5)})


@pytest.mark.parametrize("coupled", [False, True])
def test_a_simulation_that_runs_away_stops(coupled):
    """Ikeda's equation has a tiny range, and far outside it the steps shrink without end."""
    model = Model({x: -x(t) - 2.6 * sp.sin(x(t - 2))}, history=0.5)
    with pytest.warns(dc.DelayccWarning, match="not clearly faster"):
        reduction = dc.reduce(model, frame="isostable", order=2)
    with pytest.raises(dc.OutOfRangeError, match="break down"):
        if coupled:
            pair = dc.couple(reduction, {x: dc.other(x)(t)}).pair(0.5)
            pair.simulate([100], [0, 1.5], level="reduced")
        else:
            reduction.simulate([100], (0, 0), {x: 0.72 * sp.sin(1.168 * t)})


def test_the_automatic_order_meets_its_tolerance():
    cycle, orders = reference_cycle("gene"), []
    for tol in (1e-3, 1e-7):
        reduction = dc.reduce(cycle, frame="isostable", order="auto", tol=tol, amplitude=0.5)
        truth = dc.simulate(cycle, [1], reduction.history(0, 0.5), rtol=1e-12).x[0]
        assert reduction.state(0, 0.5, 1) == pytest.approx(truth, abs=10 * tol)
        orders.append(reduction.order)
    assert orders[0] < orders[1]
    with pytest.raises(dc.ConvergenceError, match="finite radius"):
        dc.reduce(cycle, frame="isostable", order="auto", amplitude=5)
