"""Noise: closed forms, and seeded ensembles of the delay equation."""

import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import delaycc as dc
from delaycc import t

x, y, p, m = sp.symbols("x y p m", cls=sp.Function)
C = 8 / (0.05 * np.pi + 4)  # the cubic model's phase response is exactly C cos φ


@pytest.fixture(scope="module")
def cubic():
    return dc.reduce("cubic")


@pytest.fixture(scope="module")
def sheared():
    """r' = r − r³ and θ' = 3 − 2r², whose asymptotic phase is θ − 2 log r."""
    square = x(t) ** 2 + y(t) ** 2
    turn = 3 - 2 * square
    equations = {x: x(t) * (1 - square) - turn * y(t), y: y(t) * (1 - square) + turn * x(t)}
    return dc.limit_cycle(dc.Model(equations, history=[1, 0]))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(1e-6, 10), st.floats(0, 9))
def test_diffusion_meets_closed_forms(cubic, sigma, delay):
    assert dc.phase_diffusion(cubic, {x: sigma}) == pytest.approx(sigma**2 * C**2 / 4, rel=1e-10)
    exact = sigma**2 * C**2 * (2 - np.cos(2 * delay)) / 16
    assert dc.phase_diffusion(cubic, {"x": sigma * x(t - delay)}) == pytest.approx(exact, rel=1e-10)


def test_independent_and_shared_sources(sheared):
    radial = {x: 0.1 * x(t), y: 0.1 * y(t)}
    assert dc.phase_diffusion(sheared, {x: 0.1, y: 0.1}) == pytest.approx(0.01 * 5 / 2)
    assert dc.phase_diffusion(sheared, radial, shared=True) == pytest.approx(0.01 * 4 / 2)
    assert dc.phase_diffusion(sheared, radial) == pytest.approx(0.01 * (3 + 1 / 4) / 2)
    noise = dc.noise(sheared, radial, shared=True)
    assert noise.quality_factor == pytest.approx(2 * np.pi / (4 * np.pi * 0.02))
    assert noise.amplitude_variance == pytest.approx(0.01 / 4 * 5)  # q1 has the length √5 in (x, y)


@pytest.mark.parametrize(("calculus", "shift"), [("ito", 0.01), ("stratonovich", 0.0)])
def test_frequency_shift_meets_itos_lemma(sheared, calculus, shift):
    """dr = σ r dW moves −2 log r by σ² dt in Itô's reading, and by nothing in Stratonovich's."""
    noise = dc.noise(sheared, {x: 0.1 * x(t), y: 0.1 * y(t)}, calculus, shared=True)
    assert noise.frequency_shift == pytest.approx(shift, abs=1e-5)


@pytest.mark.slow
def test_ensembles_have_the_diffusion_and_the_variance(cubic):
    noise, paths, times = dc.noise(cubic, {x: 0.005}), 400, [0, 100, 400]
    for level in ("dde", "reduced"):
        run = noise.simulate(times, paths=paths, seed=1, level=level, step=0.08)
        # The phase of the equations is the asymptotic one plus a bounded term.
        variance = np.diff(run.phase[1:].var(axis=1))[0]
        assert variance / 600 == pytest.approx(noise.diffusion, rel=3 * np.sqrt(2 * 5 / 3 / paths))
    assert run.amplitude[1:].var() == pytest.approx(
        noise.amplitude_variance, rel=3 / np.sqrt(paths)
    )


def test_the_delay_equations_phase_sums_the_kicks(cubic):
    """Path by path it gains ∫ σ Z dW, which checks D far below an ensemble's sampling error."""
    paths, step, count = 60, 0.0125, 20_000
    run = dc.noise(cubic, {x: 0.002}).simulate([250], paths=paths, seed=6, level="dde", step=step)
    kicks = 0.002 * np.sqrt(step) * C * np.cos((np.arange(count) + 0.5) * step)
    streams = map(np.random.default_rng, np.random.SeedSequence(6).spawn(paths))
    exact = np.array([kicks @ stream.standard_normal(count) for stream in streams])
    assert np.polyfit(exact, run.phase[0], 1)[0] == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "frame", "modes", "strength", "calculus"),
    [
        ("mackey_glass", "isostable", 1, 0.003 * x(t), "stratonovich"),
        ("hutchinson", "floquet", 0, 0.01, "ito"),
        ("mackey_glass", "floquet", 1, 0.02 * x(t - 0.5), "stratonovich"),
    ],
)
def test_mean_frequency_is_that_of_the_delay_equation(name, frame, modes, strength, calculus):
    noise = dc.noise(dc.reduce(name, modes, frame), {x: strength}, calculus)
    times, paths = np.array([0, 4, 54]) * noise.period, 80 if frame == "isostable" else 30
    gains = {
        level: np.diff(noise.simulate(times, paths=paths, seed=2, level=level).phase[1:], axis=0)[0]
        for level in ("reduced", "dde")
    }
    # The levels share their Wiener processes, so most of the sampling error cancels.
    difference = (gains["reduced"] - gains["dde"]) / (50 * noise.period)
    assert (
        abs(difference.mean())
        < 3 * difference.std() / np.sqrt(paths)
        < abs(noise.frequency_shift) / 2
    )


def test_without_noise_the_steps_converge_at_second_order():
    noise, times = dc.noise("cubic_window", {x: 0}), np.linspace(0, 30, 7)
    truth = dc.simulate(noise, times, noise.reduction.history(1, 0.2)).x
    runs = [noise.simulate(times, level="dde", initial=(1, 0.2), step=h) for h in (0.02, 0.01)]
    coarse, fine = (np.abs(run.states[:, 0] - truth).max() for run in runs)
    assert coarse / fine == pytest.approx(4, rel=0.1) and fine < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The first mode left out")
def test_covariance_of_a_complex_pair():
    noise = dc.noise("stuart_landau_feedback", {x: 0.01, y: 0.02})
    run = noise.simulate(np.arange(30, 430, 1.7), paths=20, seed=3, step=0.06)
    exact = noise.amplitude_variance
    assert np.cov(run.amplitude.reshape(-1, 2).T) == pytest.approx(exact, abs=0.08 * exact.max())


def test_a_seed_gives_the_paths_again(cubic):
    noise = dc.noise(cubic, {x: 0.005 * x(t)}, "stratonovich")
    first = noise.simulate([0, 5, 70], paths=2, level="dde")
    rebuilt = dc.noise(noise.reduction, noise.terms, noise.calculus, noise.shared)
    for copy in (rebuilt, pickle.loads(pickle.dumps(first)).noise):
        again = copy.simulate([70], paths=3, seed=first.seed, level="dde")
        assert (again.states[0, :2] == first.states[-1]).all()
    assert first.states[-1, 0] != first.states[-1, 1]


def test_refusals(cubic):
    noise = dc.noise(cubic, {x: 0.3})
    for call, message in [
        (lambda: dc.noise(cubic, {y: 1}), "no state y"),
        (lambda: dc.noise(cubic, 0.1), "mapping"),
        (lambda: dc.noise(cubic, {x: sp.sin(t)}), "depends on t"),
        (lambda: dc.noise(cubic, {x: sp.sqrt(x(t))}), "NaN"),
        (lambda: dc.noise(cubic, {x: 1}, "milstein"), "stratonovich"),
        (lambda: dc.noise(dc.reduce(cubic, 0), {x: 1}).amplitude_variance, "phase alone"),
        (lambda: noise.simulate([500], seed=0), "range"),
        (lambda: noise.simulate([1], seed=-1), "seed"),
        (lambda: noise.simulate([1e12], level="dde"), "limit"),
        (
            lambda: dc.noise(cubic, {x: sp.sqrt(x(t) + 1.01)}).simulate([99], seed=0, level="dde"),
            "Max",
        ),
    ]:
        with pytest.raises(dc.DelayccError, match=message):
            call()
