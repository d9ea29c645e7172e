"""Saved models with varying delays, neutral terms, definitions, events and complex parts."""

import json
import zipfile
from pathlib import Path

import pytest
import sympy as sp

import delaycc as dc
from delaycc import Event, Model, t
from delaycc.analysis.sweeps.checkpoint import _equations

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format_3" / "model.dcc"
x, y, lag, E = dc.states("x y lag E")
a, kappa, s = sp.symbols("a kappa s")


def every_part():
    """The model in the fixture."""
    feedback = sp.exp(-x(t - 1)) / (1 + x(t - 1) ** 4 + sp.sin(x(t)) ** 2)
    return Model(
        {
            x: y(t) - x(t - lag(t)) + x(t - 1).diff(t) / 4,
            lag: sp.Eq(sp.Integral(1 + x(s) ** 2, (s, t - lag(t), t)), a),
            E: kappa * E(t - 1) * y(t),
        },
        {a: 3, kappa: 1 + 2j},
        {x: 2, E: 1j},
        definitions={y: feedback, "field": kappa * E(t), "never": sp.nan},
        events=[Event((x(t) > 3) | (t > 9), {E: 0}, delay=a, priority=2, late_values=True)],
    )


def contents(model):
    return (
        model.rhs,
        dict(model.quantities),
        model.events,
        dict(model.complex_parts),
        dict(model.parameters),
        model.is_autonomous,
    )


def saved_version(result, path):
    dc.save(result, path)
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read("result.json"))["version"]


def test_every_part_comes_back(tmp_path):
    model = every_part()
    assert saved_version(model, tmp_path / "model.dcc") == 3
    for loaded in (dc.load(tmp_path / "model.dcc"), dc.load(FIXTURE)):
        assert contents(loaded) == contents(model)
        changed = loaded.with_parameters(a=10, kappa=3j)
        assert [float(value) for value in changed.history] == pytest.approx([2, 2, 0, 1])
        assert changed.parameters["kappa_im"] == 3
        assert loaded.perturbation({E: 1 + 2 * sp.I}) == (0, 0, 1, 2)


@pytest.mark.parametrize(
    ("rhs", "options", "version"),
    [
        (-x(t - 1) - sp.Integral(x(t - s), (s, 0, 1)), {}, 1),
        (-x(t - x(t)), {}, 3),
        (x(t - 1).diff(t) / 2, {}, 3),
        (sp.Integral(x(s), (s, 0, t)), {}, 3),
        (-y(t), {"definitions": {y: x(t)}}, 3),
        (1, {"events": [Event(x(t) > 1, {x: 0})]}, 3),
    ],
)
def test_version_3_is_written_only_when_needed(rhs, options, version, tmp_path):
    model = Model({x: rhs}, history=1, **options)
    assert saved_version(dc.compile(model), tmp_path / "system.dcc") == version
    assert contents(dc.load(tmp_path / "system.dcc").model) == contents(model)


def test_code_for_a_history_of_unknown_reach_is_refused(tmp_path):
    with pytest.raises(dc.ArgumentError, match="delays vary"):
        dc.save(Model({x: -x(t - x(t))}, history=lambda time: 1 - time), tmp_path / "model.dcc")


def test_a_checkpoint_tells_events_and_definitions_apart():
    options = [
        {},
        {"definitions": {y: x(t)}},
        {"definitions": {y: 2 * x(t)}},
        {"events": [Event(x(t) > 1, {x: 0})]},
        {"events": [Event(x(t) > 2, {x: 0})]},
        {"events": [Event(x(t) > 1, {x: -1})]},
        {"events": [Event(x(t) > 1, {x: 0}, delay=1)]},
        {"events": [Event(x(t) > 1, {x: 0}, at_start=True)]},
    ]
    texts = [json.dumps(_equations(Model({x: 1}, **given), {})) for given in options * 2]
    assert len(set(texts)) == len(options)
