"""States of different sizes get their own panels, unless the plot is given its axes."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from oscillators import stuart_landau, x, y

import delaycc as dc
from delaycc import t
from delaycc.output.figures import drawn
from delaycc.plot.panels import size_groups


@pytest.fixture(scope="module")
def her1():
    return dc.floquet("her1", 3)


def curves(ax):
    return {line.get_label(): line for line in ax.lines if line.get_label()[0] != "_"}


def test_groups_go_by_swing_and_by_offset():
    wave = np.sin(np.linspace(0, 7, 50))
    columns = [wave, 1e-6 * wave, wave / 2, 100 + wave, 0 * wave, 2e-6 * wave, 1e9 + 0 * wave]
    assert size_groups(np.column_stack(columns)) == [[0, 2, 4], [1, 5], [3], [6]]


def test_each_curve_fills_a_good_part_of_its_panel(her1):
    run = dc.simulate(her1, np.linspace(0, 200, 100))
    for plot, source in [
        (dc.plot.time_course, run),
        (dc.plot.response, her1),
        (dc.plot.eigenfunction, her1),
    ]:
        first = plot(source)
        assert first is pyplot.gca()
        for figure in first.figure, drawn(plot, source):
            assert [list(curves(ax)) for ax in figure.axes] == [["$p$"], ["$m$"]]
            for ax in figure.axes:
                (line,) = curves(ax).values()
                assert np.ptp(line.get_ydata()) > np.ptp(ax.get_ylim()) / 2
        given = Figure().subplots()
        assert plot(source, ax=given) is given and given.figure.axes == [given]
        for name, ax in zip(["$p$", "$m$"], first.figure.axes, strict=True):
            assert (curves(ax)[name].get_xydata() == curves(given)[name].get_xydata()).all()


def test_the_returned_axes_serve_as_before(her1):
    ax = dc.plot.time_course(dc.simulate(her1, np.linspace(0, 200, 100)))
    ax.get_legend().remove()
    ax.set(xlim=(50, 100), title="her1")
    assert dc.plot.time_course(dc.simulate(her1, [0, 1]), ax=ax) is ax
    assert [(len(a.lines), a.get_xlim()) for a in ax.figure.axes] == [(2, (50, 100))] * 2
    # A state that has no panel there is drawn on the axes that were given.
    dc.plot.time_course(dc.simulate("gene", [0, 1]), ax=ax)
    assert "$x$" in curves(ax)


def test_the_cycle_has_a_plane_for_each_state(her1):
    first, second = dc.plot.cycle(her1).figure.axes
    alone = dc.plot.cycle(her1, ax=Figure().subplots())
    assert (first.lines[0].get_xydata() == alone.lines[0].get_xydata()).all()
    assert second.lines[0].get_xdata().max() == pytest.approx(her1.cycle.maximum[1], rel=1e-3)
    assert len(dc.plot.cycle(her1, "m").figure.axes) == 1


def test_states_of_one_size_share_their_axes():
    assert len(dc.plot.response(stuart_landau()).figure.axes) == 1


def test_a_zero_response_is_not_magnified():
    model = dc.Model({x: 1.8 * x(t) * (1 - x(t - 1)), y: 9 * (x(t) - y(t))}, history=0.5)
    (ax,) = dc.plot.response(model).figure.axes
    assert not curves(ax)["$y$"].get_ydata().any()
