import io
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import delaycc as dc
from delaycc.plot.style import label

reduced = cache(dc.reduce)


def drawn(plot, *arguments, **options):
    ax = Figure(figsize=(3, 2), dpi=40).subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="png")
    return ax


def test_time_course_of_full_and_reduced_runs():
    times = np.linspace(0, 5, 20)
    for run in dc.simulate("cubic", times, sp.sin(dc.t)), reduced("cubic").simulate(times, (0, 0)):
        ax = drawn(dc.plot.time_course, run)
        assert ax.lines[0].get_ydata() == pytest.approx(np.sin(times), abs=1e-7)
        assert ax.get_ylabel() == "$x$"
    ax = drawn(dc.plot.time_course, dc.simulate("her1", times))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$p$", "$m$"]


def test_the_cubic_cycle_is_a_closed_circle():
    ax = drawn(dc.plot.cycle, reduced("cubic"))
    points = ax.lines[0].get_xydata()
    assert np.hypot(*points.T) == pytest.approx(1)
    assert points[0] == pytest.approx(points[-1], abs=1e-9)
    assert r"\tau" in ax.get_ylabel()
    assert drawn(dc.plot.cycle, reduced("her1"), ["m", "p"]).get_ylabel() == "$p$($t$)"


def test_modes():
    spectrum = reduced("cubic").spectrum
    marks = drawn(dc.plot.multipliers, spectrum).lines[-1].get_xydata()
    assert marks @ [1, 1j] == pytest.approx(spectrum.multipliers)
    phi, values = drawn(dc.plot.response, spectrum.cycle).lines[-1].get_data()
    assert values == pytest.approx(8 * np.cos(phi) / (0.05 * np.pi + 4), abs=1e-8)
    (phi, real), (_, imaginary) = (
        line.get_data() for line in drawn(dc.plot.eigenfunction, spectrum, 2).lines[-2:]
    )
    assert real + 1j * imaginary == pytest.approx(spectrum[2].eigenfunction(phi)[:, 0])


def test_isochrons_of_an_ode_are_its_known_spirals():
    x, y, t = *sp.symbols("x y", cls=sp.Function), dc.t
    excess = 1 - x(t) ** 2 - y(t) ** 2
    model = dc.Model(
        {x: excess * x(t) + (1 - excess) * y(t), y: excess * y(t) - (1 - excess) * x(t)},
        history=[0, 1],
    )
    reduction = dc.reduce(model, frame="isostable", order=10)
    ax = drawn(dc.plot.isochrons, reduction, count=4, isostables=1)
    for line in ax.lines[:2]:
        assert np.ptp(np.hypot(*line.get_data())) < 1e-7
    u, v = (part[25:75] for part in ax.lines[3].get_data())
    assert np.arctan2(u, v) + np.log(np.hypot(u, v)) == pytest.approx(np.pi / 2, abs=1e-4)


def test_validation_shows_each_largest_error():
    found = dc.validate(reduced("cubic"), duration=20, orders=[2])
    ax = drawn(dc.plot.validation, found, "phase")
    shown = {line.get_label(): line.get_ydata().max() for line in ax.lines}
    assert shown == {name: row["phase"] for name, row in found.errors.items()}


@pytest.mark.filterwarnings("ignore:Glyph")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.text("ab_^{}$\\'% 1α", min_size=1, max_size=6))
@example(r"$\frac{$")
@example("a\\$")
def test_any_name_can_be_drawn(name):
    figure = Figure(dpi=30)
    text = figure.text(0, 0, f"{label(name)}($t$ − {label(sp.Symbol(name))})")
    figure.savefig(io.BytesIO(), format="png")
    assert text.get_window_extent().width > 0


def test_refusals():
    for plot, arguments, message in [
        (dc.plot.time_course, [reduced("cubic")], "dc.simulate"),
        (dc.plot.isochrons, [reduced("cubic")], "isostable frame"),
        (dc.plot.validation, [reduced("cubic")], "dc.validate"),
        (dc.plot.eigenfunction, [reduced("cubic"), -1], "mode"),
        (dc.plot.cycle, [reduced("her1"), ["p", "m", "p"]], "one state or two"),
    ]:
        with pytest.raises(dc.ArgumentError, match=message):
            drawn(plot, *arguments)
    with pytest.raises(dc.ArgumentError, match="Axes"):
        dc.plot.cycle(reduced("cubic"), ax=Figure())


def test_a_tongue_that_splits_has_no_blank_band():
    tongue = SimpleNamespace(
        strengths=np.array([1.0, 2.0]),
        locked=[((0.9, 1.1),), ((0.8, 0.95), (1.05, 1.2))],
        bistable=[(), ()],
        folds=[(), ()],
        checks=[True, True],
        ratios=(0.5, 1.5),
    )
    paths = [path for band in dc.plot.tongue(tongue).collections for path in band.get_paths()]

    def is_filled(ratio, strength):
        return any(path.contains_point((ratio, strength)) for path in paths)

    assert is_filled(0.9, 1.5) and is_filled(1.1, 1.5) and not is_filled(1.0, 1.95)
