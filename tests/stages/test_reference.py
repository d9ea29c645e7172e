"""Every independent reference value, at default settings. See reference_values.json for sources."""

import numpy as np
import pytest
import sympy as sp
from oscillators import (
    REFERENCE,
    gram_matrix,
    kicked_phase_shift,
    mackey_glass,
    quietly,
    reference_cycle,
    relative_error,
    stuart_landau,
    x,
)

import delaycc as dc
from delaycc import Model, t
from delaycc.model.readers.bundled import bundled_models

CASES = REFERENCE["fourier"]


@pytest.mark.parametrize("name", CASES)
def test_cycle_spectrum_and_coefficients(name):
    case, cycle = CASES[name], reference_cycle(name)
    phi = np.arange(8) * cycle.period / 8
    assert cycle.period == pytest.approx(case["period"], rel=1e-9)
    assert relative_error(cycle(phi), case["cycle"]) < 1e-7
    assert relative_error(dc.phase_response(cycle)(phi), case["phase_response"]) < 1e-7
    exponents = np.array([complex(*pair) for pair in case["exponents"]])
    spectrum = dc.floquet(cycle, len(exponents))
    assert np.abs(spectrum.multipliers - np.exp(exponents * case["period"])).max() < 1e-8
    assert np.abs(spectrum.exponents - exponents).max() < 1e-7
    if "q1" in case:
        assert relative_error(spectrum[1].eigenfunction(phi), case["q1"]) < 1e-6
        assert relative_error(spectrum[1].adjoint(phi), case["amplitude_response"]) < 1e-6
        coefficients = dict(dc.reduce(cycle).coefficients)
        assert coefficients == pytest.approx(case["coefficients"], rel=1e-6, abs=1e-15)


@pytest.mark.parametrize("name", [name for name in CASES if name in bundled_models()])
def test_bundled_models_are_the_reference_models(name):
    assert dc.limit_cycle(name).period == pytest.approx(CASES[name]["period"], rel=1e-9)


BIFTOOL = {
    "cubic": lambda: dc.limit_cycle("cubic"),
    "gene": lambda: dc.limit_cycle("gene"),
    "mackey_glass_tau0.8": lambda: dc.limit_cycle(mackey_glass(0.8, 2, 1)),
    "mackey_glass_tau1.2": lambda: dc.limit_cycle(mackey_glass(1.2, 2, 1)),
    "mackey_glass_classic_tau15": lambda: dc.limit_cycle(mackey_glass(15)),
    "mackey_glass_classic_tau17_unstable": lambda: dc.limit_cycle(
        mackey_glass(17), guess=dc.limit_cycle(mackey_glass(12))
    ),
    "hutchinson_r1.8": lambda: dc.limit_cycle("hutchinson"),
    "hutchinson_r3": lambda: dc.limit_cycle(dc.load_model("hutchinson").with_parameters(r=3)),
    "hutchinson_r3_log": lambda: dc.limit_cycle(Model({x: 3 - 3 * sp.exp(x(t - 1))}, history=0.5)),
    "ikeda_tau30": lambda: dc.limit_cycle(Model({x: -x(t) - 1.8 * sp.sin(x(t - 30))}, history=0.5)),
    "lewis_her1": lambda: dc.limit_cycle("her1"),
    "stuart_landau_pyragas": lambda: dc.limit_cycle(stuart_landau(0.3, 2 * np.pi)),
}


@pytest.mark.parametrize("name", REFERENCE["biftool"])
def test_dde_biftool(name):
    case, cycle = REFERENCE["biftool"][name], BIFTOOL[name]()
    assert cycle.period == pytest.approx(case["period"], rel=1e-9)
    assert cycle.minimum == pytest.approx(case["min"], rel=1e-7)
    assert cycle.maximum == pytest.approx(case["max"], rel=1e-7)
    expected = sorted(
        (complex(*pair) for pair in case["multipliers"]), key=lambda m: abs(m - 1) > 1e-9
    )
    assert np.abs(dc.floquet(cycle, len(expected)).multipliers - expected).max() < 1e-8


@pytest.mark.parametrize("name", [name for name in CASES if name != "cubic_window"])
def test_modes_are_biorthonormal_at_every_phase(name):
    spectrum = quietly(dc.floquet, reference_cycle(name), 4)
    for phi in np.array([0, 0.13, 0.5, 0.77]) * spectrum.cycle.period:
        assert np.abs(gram_matrix(spectrum, phi) - np.eye(len(spectrum))).max() < 1e-8


@pytest.mark.parametrize(("name", "periods"), [("gene", 400), ("her1", 20), ("mackey_glass", 20)])
def test_phase_response_agrees_with_kicks(name, periods):
    cycle = reference_cycle(name)
    response = dc.phase_response(cycle)
    size = np.abs(response(np.linspace(0, cycle.period, 50))).max(axis=0)
    for k, state in enumerate(cycle.system.states):
        kick = 1e-5 * cycle.period / size[k]
        measured = kicked_phase_shift(cycle, 0.3 * cycle.period, state, kick, periods)
        assert abs(measured - response(0.3 * cycle.period)[k]) < 1e-6 * size[k]


def test_amplitude_response_agrees_with_kicks():
    """After the fast modes die, a kick leaves q0*·q0 + q1*·exp(λt)·q1."""
    spectrum, phi, kick = dc.floquet(reference_cycle("gene")), 0.7, 1e-4
    times = np.linspace(40, 45, 50)
    up, down = (
        dc.simulate(spectrum, times, spectrum.cycle.history(phi), {x: k * sp.DiracDelta(t)}, 1e-13)
        for k in (kick, -kick)
    )
    columns = [
        np.exp(m.exponent.real * times) * m.eigenfunction(phi + times)[:, 0] for m in spectrum[:2]
    ]
    fitted = np.linalg.lstsq(np.transpose(columns), (up.x - down.x)[:, 0] / (2 * kick))[0]
    assert fitted == pytest.approx([mode.adjoint(phi)[0] for mode in spectrum[:2]], rel=1e-6)
