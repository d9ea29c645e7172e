"""A checkpoint is used only for its own sweep, and is never destroyed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
import xarray as xr

import delaycc as dc
from delaycc import Model, t

# Written by delaycc 0.1.0 for `resume`, and cut after its first chunk. It must never be renewed.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "sweep_checkpoint_v1.jsonl"
GRID = {"r": [1.5, 1.6, 1.7, 1.8, 1.9, 2.0, 2.1, 2.2]}
x, r, tau = sp.Function("x"), sp.Symbol("r"), sp.Symbol("tau")


def logistic(capacity=1, history=0.5, delay=1):
    return Model({x: r * x(t) * (capacity - x(t - tau))}, {r: 1.8, tau: delay}, history)


def resume(path, model=None, grid=GRID, **options):
    return dc.sweep(model or logistic(), grid, workers=1, checkpoint=path, **options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "run.jsonl"
    return resume(path), path.read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def test_version_1_is_resumed(whole, path):
    shutil.copy(FIXTURE, path)
    result = resume(path)
    stored = json.loads(FIXTURE.read_text().splitlines()[1])["points"]
    assert result.period.values[1:4].tolist() == [point["period"] for point in stored[1:]]
    np.testing.assert_allclose(result.b3, whole[0].b3, rtol=1e-6)
    assert len(path.read_text().splitlines()) == 3


def test_a_finished_sweep_computes_nothing(whole, path, monkeypatch):
    path.write_bytes(whole[1])
    monkeypatch.setattr("delaycc.analysis.sweeps.pools.solve_chunk", None)
    xr.testing.assert_identical(resume(path), whole[0])
    assert path.read_bytes() == whole[1]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-200],
        lambda data: data[:-200] + b"\0" * 200,
        lambda data: data.replace(b'"period": 4.', b'"period": 5.', 1),
        lambda data: data.replace(b'"ok"', b'"\xff"', 1),
    ],
)
def test_a_damaged_chunk_is_kept_and_computed_again(damage, whole, path):
    path.write_bytes(damaged := damage(whole[1]))
    with pytest.warns(dc.DelayccWarning, match="cut short or changed"):
        xr.testing.assert_identical(resume(path), whole[0])
    assert path.read_bytes().startswith(damaged)
    xr.testing.assert_identical(resume(path), whole[0])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_that_an_editor_saved(encoding, whole, path):
    path.write_bytes("\r\n\r\n".join(whole[1].decode().splitlines()[:2]).encode(encoding))
    xr.testing.assert_identical(resume(path), whole[0])
    complete = path.read_bytes()
    xr.testing.assert_identical(resume(path), whole[0])
    assert path.read_bytes() == complete


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"model": logistic(capacity=1.0000000000000002)}, "equations"),
        ({"model": logistic(history=0.6)}, "history"),
        ({"model": logistic(history=lambda sigma: 0.5 + sigma / 9)}, "history"),
        ({"model": logistic(delay=1.1)}, "parameters"),
        ({"grid": {"r": GRID["r"][::-1]}}, "grid"),
        ({"order": 4, "tol": 1e-8}, "order and tol"),
    ],
)
def test_another_sweep_is_refused(change, what, whole, path):
    path.write_bytes(whole[1])
    with pytest.raises(dc.DelayccError, match=f"another sweep: it differs in {what}\\."):
        resume(path, **change)
    assert path.read_bytes() == whole[1]


def test_chunks_of_another_sweep_are_not_used(whole, path):
    path.write_bytes(whole[1].replace(b'"tau": 1.0', b'"tau": 1.05', 1))
    with pytest.warns(dc.DelayccWarning, match="Line 2 .* and so are 1 more"):
        assert resume(path, logistic(delay=1.05)).period[-1] > whole[0].period[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:100], "first line is damaged"),
        (lambda data: b"r,period\n1.8,4.2\n", "not a checkpoint"),
        (lambda data: b"\x89HDF\r\n\x1a\n\0\0", "not a checkpoint"),
        (lambda data: data.replace(b'"version": 1', b'"version": 2'), "Upgrade"),
    ],
)
def test_another_file_is_refused(change, message, whole, path):
    path.write_bytes(data := change(whole[1]))
    with pytest.raises(dc.DelayccError, match=message):
        resume(path)
    assert path.read_bytes() == data


def test_a_path_that_cannot_be_written(tmp_path):
    for place in (tmp_path, tmp_path / "none" / "run.jsonl"):
        with pytest.raises(dc.DelayccError, match=r"not a file|no folder"):
            resume(place)
