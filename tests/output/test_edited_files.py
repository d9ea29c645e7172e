"""A saved result never comes back with another model, and a full disk loses nothing."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from full_disk import disk_with_room
from numpy.testing import assert_array_equal

import delaycc as dc
from delaycc import t

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"
x = sp.Function("x")
a, s, tau = sp.symbols("a s tau")
SIDES = {
    "smooth": -x(t) - a * sp.tanh(x(t - tau)),
    "kinked": -x(t) - a * sp.Max(-1, sp.Min(1, x(t - tau))),
    "distributed": -x(t) - a * sp.tanh(sp.Integral(x(t - s), (s, tau, tau + 1))),
}


def rewritten(source, folder, change):
    """A copy of a file, after `change(document, members)`."""
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["result.json"])
    change(document, members)
    with zipfile.ZipFile(folder / "edited.dcc", "w") as archive:
        for name, data in (members | {"result.json": json.dumps(document, indent=1)}).items():
            archive.writestr(name, data)
    return folder / "edited.dcc"


def model_in(document):
    content = document["content"]
    for key in ("reduction", "spectrum", "cycle"):
        content = content.get(key, content)
    return content["model"]


def scaled(name, factor, digest=False):
    """An edit of one parameter. Without the digest, the file is as the first release wrote it."""

    def change(document, _):
        if not digest:
            document.pop("model_digest", None)
        (parameter,) = (one for one in model_in(document)["parameters"] if one["name"] == name)
        parameter["value"] *= factor

    return change


@pytest.mark.slow
@pytest.mark.parametrize("kind", SIDES)
def test_a_cycle_must_solve_its_model(kind, tmp_path):
    model = dc.Model({x: SIDES[kind]}, {a: 3, tau: 2}, 0.5)
    spectrum = dc.floquet(dc.limit_cycle(model, tol=1e-8), 2)
    response = spectrum[0].adjoint(0.3)
    dc.save(spectrum, path := tmp_path / "saved.dcc")
    loaded = dc.load(rewritten(path, tmp_path, scaled("a", 1)))
    assert_array_equal(loaded.exponents, spectrum.exponents)
    assert_array_equal(loaded[0].adjoint(0.3), response)
    for name, factor in ("tau", 1.0001), ("a", 0.9999), ("a", 1e6):
        with pytest.raises(dc.FileFormatError, match=r"edited\.dcc.*cycle does not solve"):
            dc.load(rewritten(path, tmp_path, scaled(name, factor)))


@pytest.mark.parametrize("kind", ["reduction", "reduced_trajectory", "entrainment", "noise"])
@pytest.mark.parametrize("factor", [1.01, -1, 1e7])
def test_modes_must_solve_their_model(kind, factor, tmp_path):
    """The cubic model's cycle is sin t for every epsilon, so only its modes show this edit."""
    with pytest.raises(dc.FileFormatError, match="modes do not solve"):
        dc.load(rewritten(FIXTURES / f"{kind}.dcc", tmp_path, scaled("epsilon", factor)))


def test_the_cycles_of_a_branch_must_solve_its_model(tmp_path):
    def double(document, _):
        (equation,) = model_in(document)["equations"]
        equation["rhs"] = ["mul", 2, equation["rhs"]]

    with pytest.raises(dc.FileFormatError, match="cycle does not solve"):
        dc.load(rewritten(FIXTURES / "cycle_branch.dcc", tmp_path, double))


def test_the_digest_shows_any_edit_that_matters(tmp_path):
    def harmless(document, _):
        model_in(document)["name"] = "renamed"
        for parameter in model_in(document)["parameters"]:
            parameter["value"] = int(parameter["value"])

    model, path = dc.Model({x: SIDES["smooth"]}, {a: 3, tau: 2}, 0.5), tmp_path / "saved.dcc"
    for result in dc.simulate(model, [1], forcing={x: sp.sin(t)}), dc.limit_cycle(model):
        dc.save(result, path)
        assert dc.load(rewritten(path, tmp_path, harmless)).system.model.name == "renamed"
        with pytest.raises(dc.FileFormatError, match="model was changed after saving"):
            dc.load(rewritten(path, tmp_path, scaled("tau", 1 + 1e-12, digest=True)))

    # A system holds no results, so it may be edited.
    dc.save(dc.compile(model), path)
    assert dc.load(rewritten(path, tmp_path, scaled("tau", 2, digest=True))).parameters["tau"] == 4


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"}", b" "),
        (b"{", b"'"),
        (b"'<f8'", b"[[8]]"),
        (b"'descr'", b"['des']"),
        (b"(3,), ", b"(-1,),"),
        (b"(3,), }" + b" " * 17, b"(3" + b"0" * 17 + b",), }"),
        (b"{", b"\0"),
    ],
)
def test_a_damaged_array_header(old, new, tmp_path):
    def damage(_, members):
        assert old in members["arrays/0.npy"]
        members["arrays/0.npy"] = members["arrays/0.npy"].replace(old, new, 1)

    with pytest.raises(dc.FileFormatError, match=r"damaged: .*header of arrays/0\.npy"):
        dc.load(rewritten(FIXTURES / "trajectory.dcc", tmp_path, damage))


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_disk_that_fills_at_any_point(tmp_path):
    reduction, path = dc.load(FIXTURES / "reduction.dcc"), tmp_path / "saved.dcc"
    dc.save(reduction, path)
    before = path.read_bytes()
    for room in np.linspace(0, len(before) - 1, 20, dtype=int).tolist():
        with pytest.raises(dc.FileAccessError, match=r"write .*saved\.dcc"), disk_with_room(room):
            dc.save(reduction, path)
        assert os.listdir(tmp_path) == ["saved.dcc"]
        assert path.read_bytes() == before
