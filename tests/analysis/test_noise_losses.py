"""A noisy path that leaves the range or breaks down is marked, and the others are kept."""

import numpy as np
import pytest
import sympy as sp
from oscillators import quietly, stuart_landau, x, y

import delaycc as dc
from delaycc import t
from delaycc.errors import collected_warnings

TIMES = np.linspace(0, 40, 81)


def marked(noise, times=TIMES, **options):
    """A run that loses some of its paths, after the checks that hold for every such run."""
    with collected_warnings() as warnings:
        run = noise.simulate(times, paths=30, seed=4, **options)
    lost = np.count_nonzero(~run.valid[-1])
    assert 0 < lost < 30 and run.valid[0].all()
    assert len(warnings) == 1 and warnings[0].startswith(f"{lost} of 30 paths")
    assert "biased" in warnings[0] and f"{lost} lost" in repr(run)
    assert (run.valid[1:] <= run.valid[:-1]).all()
    assert np.isfinite(run.states[run.valid]).all() and np.isnan(run.states[~run.valid]).all()
    assert np.isnan(run.phase[~run.valid]).all()
    return run, warnings[0]


@pytest.mark.parametrize("frame", ["floquet", "isostable"])
def test_paths_that_leave_the_range_are_marked(frame):
    reduction = dc.reduce("cubic", frame=frame)
    noise = dc.noise(reduction, {x: 0.07})
    run, warning = marked(noise)
    assert "range" in warning and np.isnan(run.amplitude[~run.valid]).all()
    if frame == "isostable":
        low, high = reduction.amplitude_range
        assert low <= np.nanmin(run.amplitude) and np.nanmax(run.amplitude) <= high
    # Neither the times of the output nor the loss of other paths changes a path.
    again = quietly(noise.simulate, TIMES[::20], paths=12, seed=4)
    np.testing.assert_array_equal(again.phase, run.phase[::20, :12])


def test_several_amplitudes_stay_in_their_ball():
    reduction = quietly(dc.reduce, "stuart_landau_feedback", frame="isostable", order=2)
    radius = reduction.amplitude_range[1]
    spread = np.sqrt(np.trace(dc.noise(reduction, {x: 1}).amplitude_variance))
    run, _ = marked(dc.noise(reduction, {x: radius / spread / 2}))
    assert 0.8 * radius < np.nanmax(np.linalg.norm(run.amplitude, axis=-1)) <= radius


def test_the_delay_equation_is_lost_where_its_twin_takes_a_negative_root():
    """With Max under the root, the same Wiener processes give paths that go on."""
    cycle = dc.limit_cycle(stuart_landau())
    inside = x(t) + 1.1
    noise, twin = (
        dc.noise(cycle, {x: 0.4 * sp.sqrt(u), y: 0.2}) for u in (inside, sp.Max(inside, 0))
    )
    times = np.linspace(0, 20, 4001)
    run, warning = marked(noise, times, level="dde", step=0.02)
    whole = twin.simulate(times, paths=30, seed=4, level="dde", step=0.02)
    assert "Max" in warning and whole.valid.all()
    assert run.phase[run.valid] == pytest.approx(whole.phase[run.valid], abs=1e-9)
    negative = np.logical_or.accumulate(whole.states[..., 0] < -1.1)
    assert negative.any() and not run.valid[negative].any()
    # A path is given up at most a period and a few steps early.
    ahead = np.searchsorted(times, cycle.period + 0.1)
    near = np.logical_or.accumulate(whole.states[..., 0] < -1.09)
    assert run.valid[:-ahead][~near[ahead:]].all()


def test_paths_that_blow_up_are_marked():
    """Beyond r = √2 the radius runs off to infinity in a finite time."""
    square = x(t) ** 2 + y(t) ** 2
    growth = (1 - square) * (2 - square)
    model = dc.Model({x: growth * x(t) - y(t), y: growth * y(t) + x(t)}, history=[1, 0])
    marked(dc.noise(dc.reduce(model, 0), {x: 0.3}), level="dde")


def test_a_series_that_loses_every_path_still_only_warns():
    noise = dc.noise(dc.reduce("cubic", frame="isostable"), {x: 0.3})
    with pytest.warns(dc.DelayccWarning, match="2 of 2 paths"):
        assert not noise.simulate([500], paths=2, seed=0).valid.any()
