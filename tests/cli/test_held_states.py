"""A published model whose stimulus is switched on by an event."""

import math

import pytest

import delaycc as dc
from delaycc.cli import main

NEURON = """
par drive=0
v'=drive-v
global 1 v-1 {v=0}
global 1 t-10 {drive=2}
done
"""


def test_a_stimulus_that_an_event_sets_is_named_and_can_be_held(tmp_path, capsys):
    file, converted = tmp_path / "neuron.ode", tmp_path / "held.py"
    file.write_text(NEURON)
    assert main(["reduce", str(file)]) != 0
    assert "--set drive=VALUE" in capsys.readouterr().err

    assert main(["convert", str(file), "--set", "drive=3", "--output", str(converted)]) == 0
    model = dc.load_model(converted)
    assert list(model.state_names) == ["v"]
    assert dc.limit_cycle(model).period == pytest.approx(math.log(3 / 2), rel=1e-8)
