"""Reductions and branches of every kind of cycle, in saved files, summaries, plots and reports."""

import json
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure

import delaycc as dc
from delaycc import t
from delaycc.output import summary
from tests.lasers import modulated

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_3"
PHASES = np.linspace(-1, 9, 7)

pytestmark = pytest.mark.filterwarnings("ignore::delaycc.DelayccWarning")


@cache
def reduced(name, frame="floquet"):
    model = modulated() if name == "modulated" else name
    return dc.reduce(model, frame=frame, order=3 if frame == "floquet" else 2)


def reloaded(result, folder):
    dc.save(result, folder / "saved.dcc")
    with zipfile.ZipFile(folder / "saved.dcc") as archive:
        assert json.loads(archive.read("result.json"))["version"] == 3
    return dc.load(folder / "saved.dcc")


def assert_same(first, second, tol):
    amplitudes = np.full(first.modes, 0.01)
    assert (first.angles, first.order) == (second.angles, second.order)
    for name in ("state", "response"):
        found, wanted = (getattr(one, name)(PHASES, amplitudes) for one in (first, second))
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tol * np.abs(wanted).max())
    assert dict(first.coefficients) == pytest.approx(dict(second.coefficients), rel=tol, abs=tol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("pll", "floquet"),
        ("epidemic", "isostable"),
        ("modulated", "floquet"),
        ("modulated", "isostable"),
        ("relay", "floquet"),
        ("integrate_and_fire", "floquet"),
    ],
)
def test_a_reduction_comes_back_whole(name, frame, tmp_path):
    reduction = reduced(name, frame)
    assert_same(reloaded(reduction, tmp_path), reduction, 1e-11)


@pytest.mark.parametrize("name", ["modulated", "integrate_and_fire"])
def test_reductions_of_version_3_open(name):
    assert_same(dc.load(FIXTURES / f"{name}_reduction.dcc"), reduced(name), 1e-7)


def test_a_branch_comes_back_whole(tmp_path):
    branch = dc.continue_cycle("pll", "K", (0.9, 1), modes=0)
    np.testing.assert_array_equal(reloaded(branch, tmp_path).rotation, branch.rotation)


def test_the_mode_of_an_angle_is_no_amplitude():
    reduction = reduced("modulated")
    roles = [row[-1] for row in summary.exponents(reduction)[1:4]]
    assert roles == ["phase", "angle", "amplitude"]
    assert summary.gap(reduction) == pytest.approx(summary.gap(dc.reduce(intensity())), rel=1e-6)
    assert summary.as_data(reduction)["rotation"] == pytest.approx(2.3)


def intensity():
    """That of the modulated wave, whose angle has no mode that decays."""
    return dc.load_model("hutchinson").with_parameters(r=1.8)


def test_a_modulated_wave_is_drawn_closed_and_its_response_at_rest():
    cycle = reduced("modulated").cycle
    loop = dc.plot.cycle(cycle, ax=Figure().subplots()).lines[0].get_xydata()
    np.testing.assert_allclose(loop[0], loop[-1], atol=1e-8)
    phi, curve = dc.plot.response(cycle, states="y", ax=Figure().subplots()).lines[-1].get_data()
    np.testing.assert_allclose(curve, dc.phase_response(cycle)(phi)[:, 1], atol=1e-12)


def test_the_report_of_definitions_and_a_delayed_event(tmp_path):
    v, drive = dc.states("v drive")
    events = [
        dc.Event(v(t) > 1, {v: 0}),
        dc.Event(v(t) > 1, {v: v(t) - sp.Rational(1, 5)}, delay=0.5, late_values=True),
    ]
    model = dc.Model({v: drive(t)}, history=0, definitions={drive: 1.5 - v(t)}, events=events)
    with pytest.raises(dc.ModelError) as refusal:
        dc.compile(model).adjoint_equations  # noqa: B018
    dc.report(model, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "The definitions" in page
    assert page.count("turns true") == 2
    assert str(refusal.value)[:20] in page


@pytest.mark.slow
def test_the_report_of_a_modulated_wave(tmp_path):
    dc.report(reduced("modulated"), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "The response of the angle theta" in page
    assert "The eigenfunction of mode 2." in page
