"""The whole diagram of a model, and the command that draws it."""

import csv
import json

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t
from delaycc.cli import main

x, y = dc.states("x y")
r, c = sp.symbols("r c")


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
