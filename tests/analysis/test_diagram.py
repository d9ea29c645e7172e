"""The whole diagram of a model, and the command that draws it."""

import csv
import json

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.analysis.bifurcations.survey import Survey
from delaycc.cli import main

x, y = dc.states("x y")
r, c = sp.symbols("r c")


@pytest.mark.slow
def test_the_command_goes_from_the_equilibrium_through_two_doublings(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    outputs = ["--output", "points.csv", "--plot", "all.png"]
    assert main(["diagram", "mackey_glass", "--vary", "tau=0.3:1.6", *outputs]) == 0
    with open("points.csv", newline="") as file:
        rows = list(csv.DictReader(file))

    def values(kind):
        return sorted({round(float(row["tau"]), 8) for row in rows if row["point"] == kind})

    # The Hopf point is at acos(−1/4) / √15.
    assert values("Hopf") == pytest.approx([np.arccos(-0.25) / np.sqrt(15)], abs=1e-8)
    first, second = values("period doubling")
    for tau, loops in ((first - 0.03, 1), (first + 0.03, 2), (second + 0.015, 4)):
        cycle = dc.limit_cycle(dc.compile("mackey_glass").with_parameters(tau=tau))
        branch = [row for row in rows if row["branch"] == f"cycles {loops.bit_length()}"]
        taus, periods = ([float(row[key]) for row in branch] for key in ("tau", "period"))
        assert np.interp(tau, taus, periods) == pytest.approx(cycle.period, rel=1e-3)
    assert "supercritical" in capsys.readouterr().out
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")


def test_the_other_branch_of_equilibria_and_its_cycles_are_found():
    logistic = dc.Model({x: x(t) * (r - x(t - 1))}, {r: -0.5}, history=0.1)
    found = dc.bifurcation_diagram(logistic, {r: (-1, 1.7)})
    assert len(found.equilibria) == 2
    (cycles,) = found.cycles
    assert cycles.hopf_points == pytest.approx([np.pi / 2], abs=1e-9)


IKEDA = dc.Model({x: -x(t) + r * sp.sin(x(t - 2))}, {r: 1.5}, history=1)


@pytest.mark.parametrize("bounds", [(0, 2), (0, 4), (0.5, 2)])
def test_the_arm_of_a_pitchfork_has_one_branch_point_and_leads_to_the_trunk(bounds):
    arm = dc.continue_equilibrium(IKEDA, r, bounds)
    (tip,) = (point for point in arm.special if point.kind != "Hopf")
    assert (tip.kind, tip.value) == ("branch point", pytest.approx(1, abs=1e-9))
    trunk = dc.continue_equilibrium(tip, r, bounds)
    assert trunk.ends == ("low", "high")
    assert np.abs(trunk.states).max() < 1e-8


def test_decay_on_the_arm_of_a_pitchfork_names_the_hopf_point():
    with pytest.raises(dc.NoCycleError, match=r"r = 2\.657"):
        dc.limit_cycle(IKEDA)


def test_a_doubled_cycle_leads_back_to_the_cycle_that_it_doubles():
    system = dc.compile("mackey_glass").with_parameters(tau=1.4)
    survey = Survey(system, "tau", (1.3, 1.4), 2, lambda: None)
    survey._follow_cycle(system)
    doubled, single = survey.branches
    short = dc.limit_cycle(system.with_parameters(tau=1.3))
    assert single.period[single.values.argmin()] == pytest.approx(short.period, rel=1e-8)
    assert doubled.values.min() == pytest.approx(single.period_doublings[0], abs=1e-6)


def test_hopf_points_deep_in_instability_are_left_out_with_a_note():
    # The Hopf points of x' = −r x(t − 1) are at π/2 + 2πk, and each adds two unstable roots.
    soft = dc.Model({x: -r * x(t - 1) - x(t) ** 3}, {r: 20}, history=0.1)
    found = dc.bifurcation_diagram(soft, {r: (19, 21)})
    assert found.equilibria[0].hopf_points == pytest.approx([6.5 * np.pi])
    assert not any(cycles.hopf_points.size for cycles in found.cycles)
    assert any("other unstable roots" in note for note in found.notes)


@pytest.mark.slow
def test_a_cycle_that_meets_no_equilibrium_is_found():
    # The radius has r − (ρ² − 2)² = 0 on a cycle, so two cycles are born in a fold at r = 0.
    square = x(t) ** 2 + y(t) ** 2
    growth = r - (square - 2) ** 2
    model = dc.Model({x: growth * x(t) - y(t), y: growth * y(t) + x(t)}, {r: 0.2}, history=[2, 0])
    (cycles,) = dc.bifurcation_diagram(model, {r: (-0.1, 0.25)}).cycles
    assert cycles.folds == pytest.approx([0], abs=1e-8)


def test_a_second_range_gives_each_curve_once(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arguments = ["hutchinson", "--vary", "r=1:2", "--vary", "tau=0.9:1.2", "--format", "json"]
    assert main(["diagram", *arguments]) == 0
    (curve,) = [b for b in json.loads(capsys.readouterr().out)["branches"] if b["kind"] == "Hopf"]
    products = [one["parameters"]["r"] * one["parameters"]["tau"] for one in curve["points"]]
    assert products == pytest.approx([np.pi / 2] * len(products), abs=1e-9)
    assert not list(tmp_path.iterdir())


def test_with_no_other_output_it_draws_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["diagram", "hutchinson", "--vary", "r=1:1.2"]) == 0
    assert [file.name for file in tmp_path.iterdir()] == ["hutchinson-diagram.png"]
    assert "hutchinson-diagram.png" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--vary", "r=1"], "LOW:HIGH"),
        (["--vary", "r=1:1"], "two different"),
        (["--vary", "q=1:2"], "q"),
        (["--vary", "r=1:2", "--vary", "r=1:3"], "twice"),
        (["--vary", "r=1:2", "--output", "a.png"], "--plot"),
        (["--vary", "r=1:2", "--plot", "a.txt"], ".png"),
    ],
)
def test_bad_arguments_are_named(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["diagram", "hutchinson", *arguments]) != 0
    assert words in capsys.readouterr().err


def test_a_cycle_of_the_prey_alone_is_followed_and_is_that_of_its_own_equation():
    rates = {
        x: x(t) * (1 - x(t - r)) - x(t) * y(t) / (x(t) + 1),
        y: y(t) * (1 - y(t) / x(t)) / 2,
    }
    (alone,) = dc.equilibria(dc.Model(rates, {r: 1}, history=[0.5, 0.5]), [1, 0])
    (hopf,) = dc.continue_equilibrium(alone, r, (1, 2)).special
    cycles = dc.continue_cycle(hopf, r, (1, 2), modes=0)
    single = dc.limit_cycle(dc.Model({x: x(t) * (1 - x(t - 2))}, history=0.5))
    assert cycles.ends == ("Hopf", "high")
    assert cycles.period[-1] == pytest.approx(single.period, rel=1e-9)
    # The predator invades at the rate 1/2.
    assert cycles.exponents[-1, 1] == pytest.approx(0.5, abs=1e-8)


def test_the_branch_without_disease_has_no_roots_made_of_rounding():
    rates = {
        x: 0.1 - 0.1 * x(t) - r * x(t) * y(t) + 0.9 * y(t - 2),
        y: r * x(t) * y(t) - 1.1 * y(t),
    }
    found = dc.bifurcation_diagram(dc.Model(rates, {r: 4}, history=[0.5, 0.1]), {r: (0.5, 8)})
    _, healthy = found.equilibria
    assert not found.notes
    assert [point.value for point in healthy.special] == pytest.approx([1.1], abs=1e-9)
    assert (healthy.stable == (healthy.values < 1.1 - 1e-9)).all()


@pytest.mark.slow
def test_a_branch_ends_at_the_heteroclinic_orbit_beyond_which_the_pendulum_falls():
    control = 1.5 * x(t - r) + 1.2 * y(t - r)
    rates = {x: y(t), y: sp.sin(x(t)) - sp.cos(x(t)) * control}
    pendulum = dc.compile(dc.Model(rates, {r: 0.3}, history=[0.01, 0]))
    (hopf,) = dc.continue_equilibrium(pendulum, r, (0.1, 0.8)).special
    with pytest.warns(dc.DelayccWarning, match="estimated error"):
        cycles = dc.continue_cycle(hopf, r, (0.1, 0.8), modes=0)
    assert cycles.ends == ("Hopf", "infinite period")
    for change, falls in (-1e-5, False), (1e-5, True):
        system = pendulum.with_parameters(r=cycles.values[-1] + change)
        angles = dc.simulate(system, np.linspace(0, 1500, 3000)).x[:, 0]
        assert (np.abs(angles).max() > 1) == falls
