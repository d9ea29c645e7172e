"""Saved files: what comes back, what is refused, and the files of each format version."""

import io
import json
import math
import os
import pickle
import shutil
import traceback
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import delaycc as dc
from delaycc import t
from delaycc.model.readers.bundled import bundled_models
from delaycc.output.storage import KINDS
from delaycc.output.storage.archive import Entry
from delaycc.output.storage.expressions import CONSTANTS, OPERATIONS, read_tree, tree

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"
PHASES = np.linspace(-3, 11, 23)
x, y = sp.symbols("x y", cls=sp.Function)
a, s, tau = sp.symbols("a s tau")


@pytest.fixture
def again(tmp_path):
    """Saves and loads. Saving what was loaded must give the same bytes."""

    def save_and_load(result):
        dc.save(result, tmp_path / "first.dcc")
        loaded = dc.load(tmp_path / "first.dcc")
        dc.save(loaded, tmp_path / "second.dcc")
        assert type(loaded) is type(result) is type(pickle.loads(pickle.dumps(loaded)))
        assert (tmp_path / "first.dcc").read_bytes() == (tmp_path / "second.dcc").read_bytes()
        return loaded

    return save_and_load


def assert_same_model(loaded, model):
    for name in ("name", "description", "states", "rhs", "names", "is_autonomous"):
        assert getattr(loaded, name) == getattr(model, name)
    assert list(loaded.parameters.items()) == list(model.parameters.items())
    assert dict(loaded.definitions) == dict(model.definitions)


@pytest.mark.parametrize("name", bundled_models())
def test_bundled_models(name, again):
    model = dc.load_model(name)
    loaded = again(model)
    assert_same_model(loaded, model)
    assert loaded.history == model.history


def ornate_model():
    """A model with one of everything that the format holds."""
    gain, shape = sp.Symbol("λ <b>", positive=True), sp.Symbol("k", integer=True)
    z, precise = sp.Function("größe", real=True), sp.Float("0.1", 30)
    test = (x(t) > 0) & (z(t - tau) <= 2)
    kernel = s**shape * sp.exp(-s / tau) / sp.factorial(shape)
    return dc.Model(
        [
            sp.Eq(x(t).diff(t, 2), -x(t) - gain * x(t).diff(t) + precise * z(t - 2 * tau)),
            sp.Eq(
                z(t).diff(t),
                sp.Integral(kernel * sp.tanh(x(t - s)), (s, 0, sp.oo)) - a * z(t) / 3
                + sp.Piecewise((0.1 + 0.2, test), (sp.Max(x(t), -1), True))
                + dc.sampled([0, 1, 4, 9], [0, 1, -1, 2], "cubic"),
            ),
        ],
        {gain: 0.3, shape: 2, tau: 0.25, a: sp.sqrt(2) * gain + sp.pi},
        {x: sp.sin(t), z: sp.Heaviside(t)},
        name="ornate", description="One of <everything> & more",
    )  # fmt: skip


def test_everything_that_a_model_can_hold(again):
    model = ornate_model()
    loaded = again(dc.compile(model)).model
    assert_same_model(loaded, model)
    assert loaded.with_parameters({"λ <b>": 1}).parameters["a"] == math.sqrt(2) + math.pi
    assert_array_equal(dc.simulate(loaded, [3]).x, dc.simulate(model, [3]).x)
    with pytest.warns(dc.DelayccWarning, match="equation of order 2"):
        loaded.perturbation({x: 1})


def test_the_assumptions_of_every_namesake_still_guard_a_value(again):
    whole, positive = sp.Symbol("a", integer=True), sp.Symbol("a", positive=True)
    loaded = again(dc.Model({x: -whole * x(t), y: -positive * y(t)}, {"a": 1}))
    for value in (-1, 0.5):
        with pytest.raises(dc.ModelError, match="declared"):
            loaded.with_parameters(a=value)


def expressions():
    numbers = st.floats(-1e30, 1e30).map(sp.Float) | st.fractions(-9, 9).map(sp.Rational)
    leaves = numbers | st.sampled_from([a, sp.Symbol("b", positive=True), sp.pi, x(t), x(t - tau)])

    def combined(inner):
        return st.one_of(
            st.builds(lambda u, v: u + v, inner, inner),
            st.builds(lambda u, v: u * v, inner, inner),
            st.builds(lambda u, v: (u + a) ** v, inner, st.sampled_from([-1, 2, 0.5, a])),
            st.builds(
                lambda f, u: f(u + a), st.sampled_from([sp.sin, sp.Abs, sp.Heaviside]), inner
            ),
            st.builds(lambda u, v: sp.Piecewise((u, x(t) < a), (v, True)), inner, inner),
            st.builds(lambda u: sp.Integral(u * x(t - s), (s, 0, tau)), inner),
        )

    return st.recursive(leaves, combined, max_leaves=6)


def through_json(expr):
    entry = Entry(json.loads(json.dumps(tree(expr))), "rhs", None)
    return read_tree(entry, {"x": x}, condition=not isinstance(expr, sp.Expr))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(expressions())
def test_any_expression_comes_back_exactly(expr):
    assert sp.srepr(through_json(expr)) == sp.srepr(expr)
    assert through_json(expr) == expr


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_operation(name):
    build, least, _ = OPERATIONS[name]
    logical = name in ("and", "or", "xor", "not", "if")
    expr = build(*([(a > 0) & (s < 1), s > 0, tau > 0] if logical else [a, s])[:least])
    assert tree(expr)[0] == name
    assert through_json(expr) == expr


def test_the_manual_lists_every_kind_and_node():
    manual = (Path(__file__).parents[2] / "docs/how-to/saving.md").read_text("utf-8")
    assert [name for name in (*KINDS, *OPERATIONS, *CONSTANTS) if f"`{name}`" not in manual] == []


def test_histories_that_are_not_expressions(again, tmp_path):
    def model(history):
        return dc.Model({x: -x(t - 1)}, history=history)

    samples = np.linspace(-1, 0, 5), np.arange(5.0)[:, None]
    assert_array_equal(again(model(samples)).history.values, samples[1])
    with pytest.warns(dc.DelayccWarning, match="saved as .* samples"):
        loaded = again(model(math.cos))
    assert dc.simulate(loaded, [1]).x[0, 0] == pytest.approx(1 - math.sin(1), abs=1e-9)
    with pytest.raises(dc.ArgumentError, match="an expression in t"):
        dc.save(model(lambda sigma: float(sigma >= 0)), tmp_path / "jump.dcc")
    assert not (tmp_path / "jump.dcc").exists()


@pytest.mark.parametrize("dense", [True, False])
def test_a_trajectory(dense, again):
    forcing = {"p": sp.DiracDelta(t - 60)}
    run = dc.simulate("her1", np.linspace(0, 60, 7), forcing=forcing, dense=dense)
    loaded, times = again(run), np.linspace(-1 if dense else 55, 60, 9)
    assert_array_equal(loaded.x, run.x)
    assert_array_equal(loaded(times), run(times))
    assert_array_equal(dc.simulate(loaded, [9], loaded).x, dc.simulate(run, [9], run).x)


def test_a_cycle_and_its_spectrum(again):
    spectrum = dc.floquet("gene", 3)  # cut in the middle of a pair
    cycle, loaded = again(spectrum.cycle), again(spectrum)
    assert (cycle.period, cycle.error) == (spectrum.cycle.period, spectrum.cycle.error)
    assert_array_equal(cycle(PHASES), spectrum.cycle(PHASES))
    assert_array_equal(loaded.exponents, spectrum.exponents)
    for mode, other in zip(loaded, spectrum, strict=True):
        assert_array_equal(mode.eigenfunction(PHASES, -0.3), other.eigenfunction(PHASES, -0.3))
        assert_allclose(mode.adjoint(PHASES), other.adjoint(PHASES), atol=1e-9)
    assert dc.reduce(cycle).coefficients["a0"] == pytest.approx(0.3309950567, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gene", {}),
        ("gene", {"modes": 0}),
        ("gene", {"modes": 0, "frame": "isostable"}),
        ("gene", {"frame": "isostable", "order": 4}),
        ("mackey_glass", {}),
        ("mackey_glass", {"frame": "isostable"}),
        ("stuart_landau_feedback", {"frame": "isostable", "order": 2}),
        ("cubic_window", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The first mode left out")
def test_a_reduction_and_its_trajectory(name, options, again):
    reduction = dc.reduce(name, **options)
    start, forcing = [0.3, *[0.01] * reduction.modes], {reduction.system.states[0]: sp.sin(t) / 500}
    run = reduction.simulate([0, 2, 4], start, forcing)
    loaded_run = again(run)
    loaded = loaded_run.reduction
    for attribute in ("frame", "order", "modes", "notes", "amplitude_range"):
        assert getattr(loaded, attribute) == getattr(reduction, attribute)
    assert_array_equal(loaded_run.states, run.states)
    assert_array_equal(loaded_run(1.5), run(1.5))
    assert_array_equal(loaded.simulate([0, 2, 4], start, forcing).x, run.x)
    assert_array_equal(loaded.spectrum[0].adjoint(PHASES), reduction.spectrum[0].adjoint(PHASES))
    assert dict(loaded.coefficients) == pytest.approx(dict(reduction.coefficients), abs=1e-9)
    assert loaded.latex() == reduction.latex()
    assert loaded.locate(loaded.cycle.history(1.0)).phase == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
def test_entrainment(again):
    force = {"x": sp.Heaviside(sp.sin(dc.theta)), "alpha": sp.cos(dc.theta) / 3}
    entrainment = dc.entrain("gene", force).with_coefficients(a0=0.33)
    loaded = again(entrainment)
    assert loaded.coefficients == entrainment.coefficients
    assert loaded.equations() == entrainment.equations()
    phases = [[state.phase for state in one.locked_states(0.1, 1)] for one in (loaded, entrainment)]
    assert phases[0] == phases[1] != []


def test_coupling(again):
    coupling = dc.couple("cubic", {x: dc.other(x)(t - a) - x(t)}, {a: 0.7})
    loaded = again(coupling)
    assert (loaded.terms, loaded.parameters) == (coupling.terms, coupling.parameters)
    assert_array_equal(loaded.interaction(PHASES), coupling.interaction(PHASES))
    assert_allclose(loaded.synchrony_exponents(0.01), coupling.synchrony_exponents(0.01))


def test_noise(again):
    noise = dc.noise("gene", {x: 0.01 * x(t - tau)}, "stratonovich")
    loaded = again(noise)
    assert (loaded.calculus, loaded.diffusion) == ("stratonovich", noise.diffusion)
    assert loaded.frequency_shift == pytest.approx(noise.frequency_shift, rel=1e-9)


def test_a_branch(again):
    branch = dc.load(FIXTURES / "cycle_branch.dcc")
    fresh = dc.continue_cycle(branch.cycles[-1], "r", (1.55, branch.values[-1]))
    loaded = again(fresh)
    assert loaded.special == fresh.special
    assert_array_equal(loaded.exponents, fresh.exponents)
    assert_array_equal(loaded.coefficients["a0"], fresh.coefficients["a0"])
    assert loaded.cycles[1].system.parameters["r"] == fresh.values[1]
    assert_array_equal(loaded.cycles[1](PHASES), fresh.cycles[1](PHASES))


def test_a_sweep(again):
    xarray = pytest.importorskip("xarray")
    with ThreadPoolExecutor(1) as pool:
        dataset = dc.sweep("hutchinson", {"r": [1.0, 1.8]}, executor=pool)
    for part in dataset, dataset.isel(r=0):
        xarray.testing.assert_identical(again(part), part)


# Files that are not as they were saved.


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return path


def edited(folder, fixture, place, change):
    """A copy of a fixture with one value replaced by `change`, or one array mapped by it."""
    files = members(FIXTURES / f"{fixture}.dcc")
    parent = document = json.loads(files["result.json"])
    *parents, last = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in parents:
        parent = parent[key]
    if callable(change):
        np.save(stream := io.BytesIO(), change(np.load(io.BytesIO(files[parent[last]]))))
        files[parent[last]] = stream.getvalue()
    else:
        parent[last] = change
    return packed(folder / "edited.dcc", files | {"result.json": json.dumps(document)})


def nested(depth):
    return ["sin", nested(depth - 1)] if depth else 1


RHS, CYCLE = "content.equations.0.rhs", "content.spectrum.cycle"


@pytest.mark.parametrize(
    ("fixture", "place", "change", "message"),
    [
        ("model", "version", 5, "format version 5.*Upgrade"),
        ("model", "kind", "torus", "'torus'.*Upgrade"),
        ("model", "format", "other", "not a file that delaycc.save wrote"),
        ("model", RHS, "x(t) + 1", "rhs should be a list"),
        ("model", RHS, ["eval", 1], "not 'eval'"),
        ("model", RHS, ["sin", ["true"]], "should be a value"),
        ("model", RHS, ["sin", 1, 2], "number of arguments"),
        ("model", RHS, ["state", "w", ["symbol", "t"]], "not 'w'"),
        ("model", RHS, ["pow", 9, ["pow", 9, 99]], "smaller number"),
        ("model", RHS, ["float", 1, 10**12, 53], "from -10000 to 10000"),
        ("model", RHS, ["symbol", "a", {"cls": True}], "known assumptions"),
        ("model", RHS, nested(150), "nested no more than"),
        ("model", "content.parameters.0.value", "nan", "finite"),
        ("trajectory", "content.dense.coefficients", lambda v: v[:-1], "shape"),
        ("trajectory", "content.dense.coefficients", lambda v: v[..., :4], "shape"),
        ("trajectory", "content.dense.rates", lambda v: v[:1], "shape"),
        ("trajectory", "content.x", lambda v: v.astype(object), "type object"),
        ("trajectory", "content.x", "arrays/none.npy", "lacks"),
        ("reduction", f"{CYCLE}.states.edges", lambda v: v[::-1], "rising"),
        ("reduction", f"{CYCLE}.states.edges", lambda v: v[:1], "2 or more"),
        ("reduction", f"{CYCLE}.states.legendre", lambda v: v[:, :5], "shape"),
        ("reduction", f"{CYCLE}.states.legendre", lambda v: v * np.nan, "finite"),
        ("reduction", f"{CYCLE}.states.legendre", lambda v: v + 0j, "type"),
        ("reduction", f"{CYCLE}.period", 3.0, "3.0 long"),
        ("reduction", "content.spectrum.modes.1.eigenspace", -1, "from 0 to"),
        ("reduction", "content.spectrum.modes.1.member", 1, "from 0 to 0"),
        ("reduction", "content.spectrum.modes.1.conjugate", True, "conjugate to"),
        ("reduction", "content.amplitudes", 2, "splits no pair"),
        ("reduction", "content.manifold.degree", 2, "shape"),
        ("reduction", "content.shear", None, "shear should be an object"),
    ],
)
def test_bad_content_is_refused(fixture, place, change, message, tmp_path):
    with pytest.raises(dc.DelayccError, match=message):
        dc.load(edited(tmp_path, fixture, place, change))


def places(value, prefix=""):
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield f"{prefix}{key}"
        yield from places(value[key], f"{prefix}{key}.")


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.data())
def test_any_wrong_value_loads_or_is_refused(tmp_path_factory, data):
    fixture = data.draw(st.sampled_from(sorted(path.stem for path in FIXTURES.glob("*.dcc"))))
    document = json.loads(members(FIXTURES / f"{fixture}.dcc")["result.json"])
    place = data.draw(st.sampled_from(list(places(document))))
    value = data.draw(st.sampled_from([None, -1, 0, 7, 0.5, True, "", "inf", [], {}, ["true"]]))
    try:
        loaded = dc.load(edited(tmp_path_factory.getbasetemp(), fixture, place, value))
    except dc.DelayccError as error:
        assert "edited.dcc" in str(error)
    else:
        assert type(loaded).__name__ == KINDS[document["kind"]].name


def test_a_name_is_never_run_as_code(tmp_path):
    variable = ["symbol", f"s=open({str(tmp_path / 'ran')!r}, 'w')"]
    history = ["integral", variable, [variable, ["symbol", "t"], 1]]
    with pytest.raises(dc.DelayccError, match="plain names"):
        dc.load(edited(tmp_path, "model", "content.history.expressions.0", history))
    assert not (tmp_path / "ran").exists()


def test_truncated_foreign_and_missing_files(tmp_path):
    whole, path = (FIXTURES / "reduction.dcc").read_bytes(), tmp_path / "file.dcc"
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes(byte ^ 1 for byte in whole[middle : middle + 200])
    for content, message in [
        (b"", "empty"),
        *((whole[:size], "cut short") for size in (2, 100, middle, len(whole) - 1)),
        (flipped + whole[middle + 200 :], "damaged"),
        (b"model = 1\n", "load_model"),
    ]:
        path.write_bytes(content)
        with pytest.raises(dc.DelayccError, match=message):
            dc.load(path)
    with pytest.raises(dc.DelayccError, match="not a file that"):
        dc.load(packed(path, {"sheet.xml": ""}))
    with pytest.raises(dc.DelayccError, match="nested too deeply"):
        dc.load(packed(path, {"result.json": "[" * 200_000}))
    with pytest.raises(dc.DelayccError, match="Cannot read"):
        dc.load(tmp_path / "none.dcc")


def test_oversized_content_is_refused_before_it_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.dcc", "w") as archive:
        archive.writestr("result.json", "{}")
        archive.filelist[0].file_size = 10**9
    with pytest.raises(dc.LimitError, match="bytes of JSON"):
        dc.load(tmp_path / "big.dcc")


def test_a_file_that_was_unpacked_edited_and_packed_again(tmp_path):
    files = members(FIXTURES / "trajectory.dcc")
    text = json.dumps(json.loads(files["result.json"]), indent=1).replace("\n", "\r\n")
    files["result.json"] = text.encode("utf-16")
    loaded = dc.load(packed(tmp_path / "a.zip", {f"run/{k}": v for k, v in files.items()}))
    assert_array_equal(loaded.x, dc.load(FIXTURES / "trajectory.dcc").x)


def test_what_cannot_be_saved(tmp_path):
    model = dc.load_model("gene")
    for result, path, message in [
        (np.zeros(3), tmp_path / "a", "ndarray cannot be saved.*Model"),
        ("a.dcc", model, "The result comes first"),
        (model, None, "path of a file"),
        (model, tmp_path, "is a folder"),
        (model, tmp_path / "no" / "a", "no folder"),
        (dc.Model({x: -sp.zeta(a) * x(t)}, {a: 2}), tmp_path / "a", "cannot hold zeta"),
    ]:
        with pytest.raises(dc.DelayccError, match=message):
            dc.save(result, path)
    assert not any(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    path = Path(shutil.copy(FIXTURES / "model.dcc", tmp_path))
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(dc.DelayccError, match=r"model\.dcc: No space"):
        dc.save(dc.load_model("gene"), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == (FIXTURES / "model.dcc").read_bytes()


# The fixtures were saved by delaycc 0.1.0. They are never made again.


def test_version_1_model():
    assert_same_model(dc.load(FIXTURES / "model.dcc"), ornate_model())


def test_version_1_trajectory():
    """x' = −x(t − 1) from the history 1 is 1 − t, and then 1 − t + (t − 1)²/2."""
    run = dc.load(FIXTURES / "trajectory.dcc")
    assert_allclose(run.x[:, 0], [1, 0, -0.5], atol=1e-12)
    assert_allclose(run([-0.5, 0.25, 1.5])[:, 0], [1, 0.75, -0.375], atol=1e-12)


def test_version_1_reductions():
    """The cubic model's cycle is sin t, and Kotani et al. give its coefficients."""
    floquet = dc.load(FIXTURES / "reduction.dcc")
    run = dc.load(FIXTURES / "reduced_trajectory.dcc")
    assert (floquet.frame, run.reduction.frame) == ("floquet", "isostable")
    for reduction in floquet, run.reduction:
        assert reduction.period == pytest.approx(2 * np.pi, rel=1e-10)
        assert_allclose(reduction.state(PHASES)[:, 0], np.sin(PHASES), atol=1e-9)
        assert reduction.spectrum.exponents[1] == pytest.approx(-0.0290441492, abs=1e-9)
        assert reduction.response(0.0)[0, 0] == pytest.approx(1.92442789, abs=1e-7)
        assert reduction.coefficients["a0"] == pytest.approx(1.84157345, abs=1e-7)
    assert_allclose(run(1.0), [1, 0.1 * np.exp(-0.0290441492)], atol=1e-9)


def test_version_1_analyses():
    """The phase response of the cubic model is Z(0) cos φ + Z(π/2) sin φ, so means are exact."""
    entrainment, coupling, noise = (
        dc.load(FIXTURES / f"{kind}.dcc") for kind in ("entrainment", "coupling", "noise")
    )
    cosine, sine = noise.reduction.response([0, np.pi / 2])[:, 0, 0]
    assert cosine == pytest.approx(1.92442789, abs=1e-7)
    assert entrainment.coefficients["g01"] == pytest.approx(-cosine / 2, abs=1e-8)
    assert coupling.interaction(1.5) == pytest.approx(
        (cosine * np.sin(0.5) + sine * np.cos(0.5)) / 2
    )
    assert noise.diffusion == pytest.approx(0.1**2 * (cosine**2 + sine**2) / 4)


def test_version_1_studies():
    """Hutchinson's cycle is born at r = π/2 with period 4."""
    (hopf,) = dc.load(FIXTURES / "cycle_branch.dcc").special
    assert (hopf.value, hopf.period) == pytest.approx((np.pi / 2, 4), rel=1e-9)
    pytest.importorskip("xarray")
    sweep = dc.load(FIXTURES / "sweep.dcc")
    assert_allclose(sweep.period, [np.nan, dc.limit_cycle("hutchinson").period], rtol=1e-9)
    assert sweep.status[0] != sweep.status[1] == "ok"


def test_version_2_keeps_the_order_in_the_strength():
    """The exponent is that of the full equation, which the first order misses by 10%."""
    entrainment, coupling = (
        dc.load(FIXTURES.with_name("format_2") / f"{kind}.dcc")
        for kind in ("entrainment", "coupling")
    )
    assert (entrainment.strength_order, coupling.strength_order) == ("auto", 3)
    assert entrainment.series_error(0.03) < 1e-5
    exponent = coupling.synchrony_exponents(0.08)[0]
    assert exponent.real == pytest.approx(-0.0248423, rel=3e-3)


@pytest.mark.parametrize(
    ("options", "version"),
    [({}, 1), ({"strength_order": 2}, 2), ({"strength_order": "auto", "tol": 1e-4}, 2)],
)
def test_only_a_series_in_the_strength_needs_version_2(options, version, again, tmp_path):
    entrainment = dc.entrain("mackey_glass", {"x": sp.sin(dc.theta)}, **options)
    loaded = again(entrainment)
    assert json.loads(members(tmp_path / "first.dcc")["result.json"])["version"] == version
    saved, read = (one.locked_states(0.02, 1.005, check=False) for one in (entrainment, loaded))
    assert [state.phase for state in read] == pytest.approx([state.phase for state in saved])


@pytest.mark.slow
def test_a_loaded_default_entrainment_still_replaces_a_false_answer(again):
    model = dc.Model({x: -sp.tanh(3 * x(t - 0.7))}, history=0.5)
    loaded = again(dc.entrain(model, {x: sp.sin(dc.theta)}))
    with pytest.warns(dc.DelayccWarning, match="full equation"):
        states = loaded.locked_states(0.05, 0.88)
    assert not any(state.stable for state in states)


def test_version_1_is_read_by_following_the_manual():
    files = members(FIXTURES / "reduction.dcc")
    states = json.loads(files["result.json"])["content"]["spectrum"]["cycle"]["states"]
    edges, series = (np.load(io.BytesIO(files[states[key]])) for key in ("edges", "legendre"))
    time = edges[0] + 0.3 * (edges[1] - edges[0])
    assert np.polynomial.legendre.legval(-0.4, series[0, :, 0]) == pytest.approx(np.sin(time))


@pytest.mark.parametrize("place", ["version", "content.equations", "content.parameters.0.value"])
def test_a_damaged_file_shows_one_documented_error(place, tmp_path):
    with pytest.raises(dc.FileFormatError, match="is damaged") as caught:
        dc.load(edited(tmp_path, "model", place, "wrong"))
    shown = "".join(traceback.format_exception(caught.value))
    assert type(caught.value) is dc.FileFormatError
    assert shown.count("Traceback") == 1
    assert "Damaged" not in shown
