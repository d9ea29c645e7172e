"""Saved equilibria, curves, diagrams and unequal pairs."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import delaycc as dc
from delaycc import t

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_4"


def made(name):
    """The result in the fixture of this name."""
    if name == "equilibrium":
        return dc.equilibria("hutchinson", 1)[0]
    if name == "diagram":
        return dc.bifurcation_diagram("hutchinson", {"r": (1.5, 1.58), "tau": (0.99, 1.01)})
    if name == "doubling_curve":
        system = dc.compile("mackey_glass").with_parameters(tau=1.32)
        (point,) = dc.continue_cycle(system, "tau", (1.32, 1.33), modes=0).special
        return dc.continue_bifurcation(point, "beta", (1.99, 2.01))
    first, second = (dc.compile("hutchinson").with_parameters(r=r) for r in (1.8, 1.81))
    units = [dc.reduce(first, modes=0), dc.reduce(second, modes=0)]
    return dc.couple(units, {"x": dc.other("x")(t - 0.1) - dc.states("x")(t)})


def numbers(result):
    """What a result holds, and something that is computed from it."""
    if isinstance(result, dc.Equilibrium):
        return np.r_[result.state, result.roots, result.cutoff, result.stable]
    if isinstance(result, dc.Diagram):
        hopf = result.equilibria[0].special[0]
        born = dc.continue_cycle(hopf, "r", (1.5, 1.575), modes=0)
        found = hopf.value, hopf.lyapunov, born.period[-1], result.cycles[0].period[-1]
        return np.r_[found, result.curves[0].at(1.005), result.bounds["tau"]]
    if isinstance(result, dc.BifurcationCurve):
        return np.r_[result.free_values[[0, -1]], result.at(2.003), result.cycles[0](1.0)]
    return np.array([state.phase_difference for state in result.locked_states(0.02, check=False)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["equilibrium", "diagram", "doubling_curve", "unequal_coupling"])
def test_a_result_comes_back_and_its_fixture_opens(name, tmp_path):
    result, path = made(name), tmp_path / "result.dcc"
    dc.save(result, path)
    with zipfile.ZipFile(path) as file:
        assert json.loads(file.read("result.json"))["version"] == 4
    expected = numbers(result)
    assert expected.size
    for loaded in (dc.load(path), dc.load(FIXTURES / f"{name}.dcc")):
        assert type(loaded) is type(result)
        assert numbers(loaded) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", ["equilibrium", "diagram", "unequal_coupling"])
def test_an_edited_model_is_refused(name, tmp_path):
    with (
        zipfile.ZipFile(FIXTURES / f"{name}.dcc") as old,
        zipfile.ZipFile(tmp_path / "edited.dcc", "w") as new,
    ):
        for member in old.namelist():
            data = old.read(member)
            if member == "result.json":
                before, _, after = data.rpartition(b'"name": "tau"')
                data = before + b'"name": "tau"' + after.replace(b'"value": ', b'"value": 1', 1)
            new.writestr(member, data)
    with pytest.raises(dc.FileFormatError, match="edit"):
        dc.load(tmp_path / "edited.dcc")
