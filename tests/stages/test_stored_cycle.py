"""A cycle that is loaded or unpickled does not repeat work."""

import pickle

import numpy as np
import pytest

import delaycc as dc
from delaycc.engine.search.cycles import SolvedCycle


def test_loading_a_cycle_solves_nothing(tmp_path, monkeypatch):
    cycle = dc.limit_cycle("gene")
    dc.save(cycle, tmp_path / "cycle.dcc")
    monkeypatch.delattr(SolvedCycle, "of")
    loaded = pickle.loads(pickle.dumps(dc.load(tmp_path / "cycle.dcc")))
    assert np.array_equal(loaded([0.0, 1.0]), cycle([0.0, 1.0]))


def test_a_pickled_cycle_keeps_its_linearization(monkeypatch):
    cycle = dc.limit_cycle("gene")
    exponents = dc.floquet(cycle).exponents
    monkeypatch.delattr(SolvedCycle, "of")
    for _ in range(2):
        cycle = pickle.loads(pickle.dumps(cycle))
    assert dc.floquet(cycle).exponents == pytest.approx(exponents, abs=1e-13)
