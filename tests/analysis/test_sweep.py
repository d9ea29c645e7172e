"""Sweeps: their numbers, their names, their refusals and the command."""

import csv
import io
import math
import sys

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import delaycc as dc
from delaycc import Model, t
from delaycc.analysis.sweeps.dataset import as_dataset
from delaycc.analysis.sweeps.plan import Plan
from delaycc.cli import main
from delaycc.progress import progress_bar

x, y = sp.symbols("x y", cls=sp.Function)
mu = sp.Symbol("mu")


def logistic(rate="r", delay="tau", state="x"):
    own, r, tau = sp.Function(state), sp.Symbol(rate), sp.Symbol(delay)
    return Model({own: r * own(t) * (1 - own(t - tau))}, {r: 1.8, tau: 1}, 0.5)


def test_each_point_is_its_own_reduction():
    alphas, taus = [140, 80, 110], [1.2, 0.9]
    result = dc.sweep("gene", {"alpha": alphas, sp.Symbol("tau"): taus}, workers=1)
    assert result.period.dims == ("alpha", "tau")
    assert result.alpha.values.tolist() == alphas
    for tau in taus:
        rest = result.sel(alpha=80, tau=tau)
        assert rest.status.item().startswith("no cycle: ")
        assert "decays to the equilibrium" in rest.status.item()
        assert np.isnan([rest.period, rest.maximum_x, rest.a0, rest.exponent_1_real]).all()
        for alpha in (140, 110):
            point = result.sel(alpha=alpha, tau=tau)
            alone = dc.reduce(dc.load_model("gene").with_parameters(alpha=alpha, tau=tau))
            assert point.status == "ok"
            assert point.period == pytest.approx(alone.period, rel=1e-10)
            assert point.minimum_x == pytest.approx(alone.cycle.minimum[0], rel=1e-9)
            assert point.exponent_1_real == pytest.approx(alone.spectrum.exponents[1], rel=1e-8)
            for name, value in alone.coefficients.items():
                assert point[name] == pytest.approx(value, rel=1e-7)


@pytest.mark.filterwarnings("ignore:There are warnings")
def test_a_period_doubling_is_followed_to_the_stable_cycle():
    # The path goes up in tau through the doubling at about 1.325, and on the second row down again.
    taus = [1.25, 1.3, 1.4, 1.45]
    result = dc.sweep("mackey_glass", {"beta": [2, 2.001], "tau": taus}, workers=1)
    assert (result.status == "ok").all()
    assert (result.exponent_1_real < 0).all()
    for tau in taus:
        alone = dc.limit_cycle(dc.load_model("mackey_glass").with_parameters(tau=tau))
        assert result.period.sel(tau=tau).values == pytest.approx([alone.period] * 2, rel=1e-3)
    assert result.period[0, 2] > 1.9 * result.period[0, 1]


def test_a_cycle_beside_a_stable_equilibrium_is_reached_from_its_neighbour():
    rho = x(t) ** 2 + y(t) ** 2
    growth = mu + rho - rho**2
    model = Model({x: growth * x(t) - y(t), y: growth * y(t) + x(t)}, {mu: 0}, [0.05, 0])
    values = np.array([-0.3, -0.2, -0.1, 0.1])
    result = dc.sweep(model, {mu: values})
    assert np.isnan(result.period[0])
    assert result.maximum_x.values[1:] ** 2 == pytest.approx(0.5 + np.sqrt(0.25 + values[1:]))


def test_bad_points_do_not_stop_the_sweep():
    result = dc.sweep("hutchinson", {"tau": [-1, 0, 1]})
    assert [text.split(":")[0] for text in result.status.values] == ["invalid", "no cycle", "ok"]
    split = dc.sweep("stuart_landau_feedback", {"K": [0.3]}, modes=1)
    assert split.status.item().startswith("no reduction: modes=1 would split")
    assert np.isfinite(split.period).all()


def test_warnings_are_kept_at_their_points_and_announced_once():
    u, v = sp.symbols("u v", cls=sp.Function)
    sine = dc.load_model("cubic").rhs[0]
    model = Model(
        {x: sine, u: -mu * u(t) + x(t), v: -v(t) / 100 + x(t)},
        {"epsilon": 0.1, "tau": math.pi / 2, mu: 1}, 0.5,
    )  # fmt: skip
    with pytest.warns(dc.DelayccWarning, match="at 2 of the 3 points") as caught:
        result = dc.sweep(model, {mu: [0.012, 0.015, 0.05]})
    assert len(caught) == 1
    assert ["not clearly faster" in text for text in result.warnings.values] == [True, True, False]


@settings(derandomize=True, max_examples=50)
@given(st.lists(st.integers(1, 12), min_size=1, max_size=3))
def test_chunks_cover_the_grid_from_neighbour_to_neighbour(shape):
    random = np.random.default_rng(0)
    plan = Plan(None, {str(k): random.permutation(n) for k, n in enumerate(shape)}, None, 3, 1e-10)
    path = [point for chunk in plan.chunks() for point in chunk]
    assert sorted(path) == list(range(plan.size))
    places = np.array([list(plan.values(point).values()) for point in path])
    assert (np.abs(np.diff(places, axis=0)).sum(axis=1) == 1).all()


def test_names_that_clash(tmp_path):
    result = dc.sweep(logistic("period", "a0"), {"period": [1.8], "a0": [1.0]})
    assert result.period.dims == ("period_parameter", "a0")
    assert result.period_parameter.long_name == "period"
    assert result.a0_result.item() == pytest.approx(dc.reduce("hutchinson").coefficients["a0"])
    result.to_netcdf(tmp_path / "out.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), result)


AWKWARD = ["status", "warnings", r"\alpha", "alpha", "k/2", "k_2", "=1+1", "e\u0301", "τ" * 200]


@settings(derandomize=True, max_examples=15, deadline=None)
@given(
    st.lists(st.sampled_from(AWKWARD) | st.text(min_size=1), min_size=1, max_size=4, unique=True)
)
def test_any_name_survives_netcdf_and_is_no_formula(tmp_path_factory, names):
    names = [name.replace("\0", "0") for name in names]
    plan = Plan(logistic(state="-x/2"), {name: np.ones(1) for name in names}, None, 3, 1e-10)
    result = as_dataset(plan, [{"point": 0, "status": "ok", "warnings": [], "period": 4.0}])
    assert [result[own].long_name for own in result.period.dims] == list(plan.axes)
    assert all(name[0].isalnum() or name[0] == "_" for name in result.variables)
    path = tmp_path_factory.mktemp("names") / "out.nc"
    result.to_netcdf(path)
    xr.testing.assert_equal(xr.load_dataset(path), result)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({}, {}, "must map parameters"),
        ({"taus": [1]}, {}, "no parameter taus"),
        ({"tau": []}, {}, "one list of numbers"),
        ({"tau": [[1, 2]]}, {}, "one list of numbers"),
        ({"tau": [math.nan]}, {}, "finite"),
        ({"tau": [1], sp.Symbol("tau"): [2]}, {}, "tau twice"),
        ({"tau": range(10**12)}, {}, "points in a sweep"),
        ({"tau": range(2000), "alpha": range(2000)}, {}, "points in a sweep"),
        ({"tau": [1]}, {"executor": 4}, "use workers="),
        ({"tau": [1]}, {"workers": 0}, "workers must be"),
        ({"tau": [1]}, {"order": 0}, "order must be"),
    ],
)
def test_refusals(grid, options, message):
    with pytest.raises(dc.DelayccError, match=message):
        dc.sweep("gene", grid, **options)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(dc.DelayccError, match=r'pip install "delaycc\[sweep\]"'):
        dc.sweep("gene", {"tau": [1]})


@pytest.mark.parametrize("place", ["pipe", "terminal", "notebook"])
def test_only_someone_who_watches_gets_a_bar(place, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return place == "terminal"

    class Shell:
        kernel = None
        get_ipython = classmethod(lambda cls: cls)

    with progress_bar(False, ""):
        pass  # tqdm looks for a real IPython when it is first imported
    monkeypatch.setattr(sys, "stderr", Stream())
    monkeypatch.setattr("delaycc.progress._DELAY", 0)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "IPython", Shell)
    dc.sweep("hutchinson", {"r": [1.8, 1.9]})
    assert "2/2" in sys.stderr.getvalue() if place != "pipe" else not sys.stderr.getvalue()


def test_the_command_writes_csv_and_netcdf(tmp_path, capsys):
    command = ["sweep", "hutchinson", "--vary", "r=1.4:1.8:2", "--vary", "tau=1,pi/3"]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "2 of 4 points are not ok" in printed.err
    rows = list(csv.DictReader(io.StringIO(printed.out)))
    assert [float(row["tau"]) for row in rows] == [1, math.pi / 3] * 2
    assert rows[0]["period"] == ""
    assert float(rows[2]["period"]) == pytest.approx(dc.limit_cycle("hutchinson").period, rel=1e-10)
    assert main([*command, "--output", str(tmp_path / "out.nc")]) == 0
    assert xr.load_dataset(tmp_path / "out.nc").period[1, 0] == float(rows[2]["period"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--vary", "r=1:2"], "FIRST:LAST:COUNT"),
        (["--vary", "r=1:2:0.1"], "FIRST:LAST:COUNT"),
        (["--vary", "r=1:2:99999999999"], "points in a sweep"),
        (["--vary", "r=2", "--vary", "r=3"], "twice"),
        (["--vary", "r=2", "--output", "none/out.csv"], "no folder"),
        (["--vary", "r=2", "--output", "same", "--checkpoint", "same"], "would overwrite"),
    ],
)
def test_the_command_refuses(options, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["sweep", "hutchinson", *options]) == 1
    assert message in capsys.readouterr().err
