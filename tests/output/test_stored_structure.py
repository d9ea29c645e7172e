"""A saved cycle keeps its winding, its symmetries and its conserved values."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import Model, t

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_3"
x, y = dc.states("x y")


def pair(speed):
    return Model(
        {x: 1 + sp.sin(y(t - 1) - x(t)) / 5, y: speed + sp.sin(x(t - 1) - y(t)) / 5}, {}, 0
    )


MODELS = {
    "winding": "pll",
    "conserved": "epidemic",
    "locked": pair(1.1),
    "slipping": pair(2),
    "modulated": dc.load_model("lang_kobayashi").with_parameters(C=-0.5),
    "varying": Model({x: -x(t - 1.6 - x(t - 1.6 - x(t)))}, history=0.1),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_spectrum_comes_back_whole(name, tmp_path):
    spectrum = dc.floquet(MODELS[name], 2)
    adjoints = [mode.adjoint(1.0, 0.5) for mode in spectrum]
    dc.save(spectrum, tmp_path / "saved.dcc")
    with zipfile.ZipFile(tmp_path / "saved.dcc") as archive:
        assert json.loads(archive.read("result.json"))["version"] == 3
    loaded = dc.load(tmp_path / "saved.dcc")
    assert (loaded.trivial, loaded.cycle.rotation) == (spectrum.trivial, spectrum.cycle.rotation)
    np.testing.assert_allclose(loaded.cycle([1, 500]), spectrum.cycle([1, 500]), 1e-14)
    for mode, expected in zip(loaded, adjoints, strict=True):
        np.testing.assert_allclose(mode.adjoint(1.0, 0.5), expected, 1e-8)
    np.testing.assert_allclose(
        dc.floquet(loaded.cycle, 2).multipliers, spectrum.multipliers, atol=1e-9
    )


@pytest.mark.parametrize(("name", "period"), [("pll", 4.1641869709), ("epidemic", 16.162622708)])
def test_files_of_version_3_open(name, period):
    cycle = dc.load(FIXTURES / f"{name}_cycle.dcc")
    assert cycle.period == pytest.approx(period, rel=1e-10)
    np.testing.assert_allclose(dc.phase_response(cycle)(1.0), dc.phase_response(name)(1.0), 1e-7)


def test_a_cycle_is_refused_with_another_conserved_value(tmp_path):
    with zipfile.ZipFile(FIXTURES / "epidemic_cycle.dcc") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["result.json"])
    conserved = document["content"]["conserved"]
    conserved["history"], conserved["sizes"] = conserved["sizes"], conserved["history"]
    with zipfile.ZipFile(tmp_path / "edited.dcc", "w") as archive:
        for name, data in (members | {"result.json": json.dumps(document)}).items():
            archive.writestr(name, data)
    with pytest.raises(dc.FileFormatError, match="does not solve its model"):
        dc.load(tmp_path / "edited.dcc")
