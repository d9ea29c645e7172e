"""Input that is too deep, too long or too large is refused at once. Input within limits works."""

import math

import pytest
import sympy as sp

import delaycc as dc
from delaycc import Model, limits, t
from delaycc.cli import main

x = dc.states("x")
a, j, k = sp.symbols("a j k")


def nested(function, inner, levels):
    for _ in range(levels):
        inner = function(inner)
    return inner


def test_nesting_works_up_to_the_limit_and_is_refused_past_it():
    levels = limits.DEPTH - 2
    deepest = nested(sp.sin, x(t - 1), levels)
    run = dc.simulate(Model({x: deepest}, history=0.5), [1])
    assert run[x] == pytest.approx([0.5 + nested(math.sin, 0.5, levels)])
    with pytest.raises(dc.LimitError, match="equation for x is nested too deeply"):
        Model({x: sp.sin(deepest)})
    with pytest.raises(dc.LimitError, match="nested too deeply"):
        dc.simulate("cubic", [1], forcing={"x": sp.sin(deepest)})


@pytest.mark.parametrize(
    "series",
    [
        sp.Sum(x(t - k - j), (k, 1, 10**4), (j, 1, 10**4)),
        sp.Sum(x(t - k - j), (k, 1, j), (j, 1, 10**4)),
        sp.Product(sp.sin(sp.Sum(x(t - k - j), (k, 1, 10**4))), (j, 1, 10**4)),
    ],
)
def test_the_terms_of_a_nested_sum_are_counted_first(series):
    with pytest.raises(dc.LimitError, match="shorter sum"):
        Model({x: series})


def test_a_short_nested_sum_is_written_out():
    model = Model({x: sp.Sum(x(t - k), (k, 1, j), (j, 1, 2))})
    assert model.rhs == (2 * x(t - 1) + x(t - 2),)


@pytest.mark.parametrize(
    "value",
    [
        sp.exp(sp.exp(sp.exp(100))),
        sp.Integer(10) ** 5000,
        sp.Sum(1 / (j + k), (k, 1, 10**4), (j, 1, 10**4)),
    ],
    ids=["tower", "digits", "sum"],
)
def test_a_parameter_out_of_reach_is_refused(value):
    with pytest.raises((dc.ModelError, dc.LimitError)):
        Model({x: -a * x(t)}, {a: value})


def test_a_huge_part_of_a_moderate_value_is_allowed():
    model = Model({x: -a * x(t)}, {a: sp.log(1 + sp.exp(k)) / k, k: 1e6})
    assert model.parameters[a] == pytest.approx(1)


@pytest.mark.parametrize(
    "arguments",
    [
        "reduce --set tau=exp(exp(exp(100)))",
        "reduce --set tau=floor(exp(1e9))",
        "reduce --set tau=floor(exp(1e9*alpha))",
        "reduce --set tau=Piecewise((floor(exp(1e9*alpha)),alpha>0),(1,True))",
        "reduce --set tau=exp(10**9*log(3))",
        "reduce --set tau=1%exp(-1e9)",
        "reduce --forcing floor(exp(1e9+t))",
        "simulate --history Heaviside(t-floor(exp(1e9*alpha)))",
        "entrain --waveform sin(theta)*sinh(sinh(sinh(100)))",
        "sweep --vary tau=1,sin(exp(1e9))",
        "reduce --order HUGE",
        "reduce --modes HUGE",
        "sweep --vary tau=1,2 --order HUGE",
    ],
)
def test_a_huge_number_on_the_command_line_gets_one_message(arguments, capsys):
    command, *flags = arguments.replace("HUGE", "9" * 400).split()
    assert main([command, "gene", *flags]) == 1
    message = capsys.readouterr().err
    assert any(words in message for words in ("too large", "not a finite", "the limit is"))


def test_a_file_with_a_long_sum_loads_and_reduces(tmp_path):
    # The terms add up to Hutchinson's equation, with r = 1.8.
    terms = " + ".join(["0.003*x(t) - 0.003*x(t)*x(t - 1)"] * 600)
    one = " * ".join(["1"] * 1200)
    count = " - ".join(["1"] * 100)
    path = tmp_path / "long.py"
    path.write_text(
        "from delaycc import Model, states, t\nx = states('x')\n"
        f"assert {count} == -98\nmodel = Model({{x: {terms}}}, history={one} / 2)\n"
    )
    assert dc.reduce(path).period == pytest.approx(dc.limit_cycle("hutchinson").period, rel=1e-9)
