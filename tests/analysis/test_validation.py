import pickle
from functools import cache

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t

reduced = cache(dc.reduce)


@pytest.mark.parametrize("name", ["cubic", "gene"])
def test_errors_fall_from_level_to_level(name):
    errors = dc.validate(reduced(name), orders=[4]).errors
    assert list(errors) == ["phase only", "floquet", "isostable, order 4"]
    for kind in "phase", "amplitude":
        phase_only, floquet, isostable = (row[kind] for row in errors.values())
        assert phase_only > 2 * floquet > 4 * isostable > 0
    assert 0.05 < errors["phase only"]["state"] < 1


def test_errors_are_those_of_two_simulations():
    reduction, forcing = reduced("cubic"), {"x": 0.02 * sp.cos(0.9 * t)}
    found = dc.validate(reduction, forcing, duration=30, phase=1, orders=[])
    full = dc.simulate(reduction, found.t, sp.sin(t + 1), forcing)
    own = reduction.simulate(found.t, (1, 0), forcing)
    assert found.errors["floquet"]["state"] == pytest.approx(
        np.abs(full.x - own.states).max(), 1e-4
    )
    end, level = reduction.locate(full), found.levels[1]
    assert level.amplitude[-1] == pytest.approx(abs(end.amplitude - own.amplitude[-1]), abs=1e-7)
    assert level.phase[-1] == pytest.approx(abs(end.phase - own.phase[-1] % (2 * np.pi)), abs=1e-7)


@pytest.mark.parametrize("name", ["mackey_glass", "her1"])
def test_no_input_leaves_no_error(name):
    for row in dc.validate(reduced(name), {}, duration=60, orders=[2]).errors.values():
        assert max(row["phase"], row["state"], row["amplitude"] / 1000) < 1e-7


def test_a_negative_multiplier_keeps_its_sign_over_turns():
    forcing = {"x": 1e-4 * sp.sin(t)}
    errors = dc.validate(reduced("mackey_glass"), forcing, duration=20, orders=[]).errors
    assert errors["floquet"]["amplitude"] < 1e-2 * errors["phase only"]["amplitude"]


def test_a_level_that_breaks_down_is_reported():
    found = dc.validate(reduced("cubic"), {"x": -0.5 * sp.sin(t + 0.6)}, duration=20, orders=[2])
    row = found.errors["floquet"]
    assert np.isnan(row["state"])
    assert "break down" in row["note"]
    assert "break down" in " ".join(str(found).split())
    assert np.isfinite(found.errors["phase only"]["state"])


@pytest.mark.parametrize(
    ("arguments", "name"), [((0,), "phase only"), ((None, "isostable", 3), "isostable, order 3")]
)
def test_the_table_marks_the_reduction_itself(arguments, name):
    found = dc.validate(reduced("cubic", *arguments), duration=20, orders=[])
    assert f"{name} *" in str(pickle.loads(pickle.dumps(found)))
    assert f"{found.errors[name]['state']:.1e}" in repr(found)
    assert "<table>" in found._repr_html_()


@pytest.mark.parametrize("options", [{"duration": -1}, {"orders": 4}, {"orders": [0]}])
def test_bad_arguments(options):
    with pytest.raises(dc.ArgumentError):
        dc.validate(reduced("cubic"), **options)
