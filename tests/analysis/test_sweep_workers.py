"""A sweep gives the same numbers wherever it runs, and outlives its workers."""

import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import delaycc as dc
from delaycc.analysis.sweeps.checkpoint import Checkpoint

GRID = {"alpha": [95.0, 110.0, 125.0, 140.0], "tau": np.linspace(0.9, 1.2, 8).tolist()}


@pytest.fixture(scope="module")
def serial():
    return dc.sweep("gene", GRID, workers=1)


def after_first_chunk(monkeypatch, action):
    append, calls = Checkpoint.append, []

    def hooked(self, records):
        append(self, records)
        calls.append(len(calls) or action())

    monkeypatch.setattr(Checkpoint, "append", hooked)
    return calls


def test_threads(serial):
    with ThreadPoolExecutor(3) as executor:
        xr.testing.assert_identical(dc.sweep("gene", GRID, executor), serial)


@pytest.mark.slow
def test_a_script_with_no_main_guard_is_killed_and_resumed(serial, tmp_path, monkeypatch):
    (tmp_path / "script.py").write_text(f"""
import multiprocessing, os, delaycc as dc
from delaycc.analysis.sweeps.checkpoint import Checkpoint
from delaycc.analysis.sweeps import pools
pools._IDLE_SECONDS = 300
multiprocessing.set_start_method("spawn")
print("started", flush=True)
append, finished = Checkpoint.append, []

def append_and_die(self, records):
    append(self, records)
    finished.append(records)
    if len(finished) == 2:
        os._exit(9)

Checkpoint.append = append_and_die
dc.sweep("gene", {GRID}, workers=2, checkpoint="run.jsonl")
""")
    # As on Windows, no process sees its parent's number change.
    (tmp_path / "sitecustomize.py").write_text(
        "import os\nos.getppid = lambda first=os.getppid(): first\n"
    )
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    # Idle workers would end by themselves in time, so the script makes that time long.
    # The workers hold the pipes, so this returns only once they have noticed, and ended too.
    run = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert (run.returncode, run.stdout) == (9, "started\n"), run.stderr
    path = tmp_path / "run.jsonl"
    before = path.read_text()
    assert before.count("\n") == 1 + 2
    xr.testing.assert_identical(dc.sweep("gene", GRID, workers=1, checkpoint=path), serial)
    assert path.read_text().startswith(before)
    assert path.read_text().count("\n") == 1 + 8


@pytest.mark.slow
def test_the_default_pool_replaces_a_killed_worker(serial, tmp_path, monkeypatch):
    import loky

    def kill():
        os.kill(min(loky.get_reusable_executor(2, reuse=True)._processes), signal.SIGTERM)

    calls = after_first_chunk(monkeypatch, kill)
    try:
        result = dc.sweep("gene", GRID, workers=2, checkpoint=tmp_path / "run.jsonl")
    finally:
        loky.get_reusable_executor(2, reuse=True).shutdown(kill_workers=True)
    assert len(calls) == 8
    xr.testing.assert_identical(result, serial)


@pytest.mark.slow
def test_dask_with_a_worker_killed(serial, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1",
            dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):  # fmt: skip
        pids, busy = client.run(os.getpid), []

        def kill():
            busy.extend(worker for worker, tasks in client.processing().items() if tasks)
            os.kill(pids[busy[0]], getattr(signal, "SIGKILL", signal.SIGTERM))

        after_first_chunk(monkeypatch, kill)
        result = dc.sweep("gene", GRID, client, checkpoint=tmp_path / "run.jsonl")
        assert busy[0] not in client.nthreads()
    xr.testing.assert_identical(result, serial)


def test_traffic_is_linear_in_the_points():
    class Meter(Executor):
        sent = 0

        def submit(self, *call):
            self.sent += len(pickle.dumps(call))
            future = Future()
            future.set_exception(OSError("nobody is there"))
            return future

    def bytes_for_each(points):
        meter = Meter()
        with pytest.raises(dc.WorkersLostError, match=f"did not finish {points} of"):
            dc.sweep("gene", {"tau": np.linspace(1, 2, points)}, meter)
        return meter.sent / points

    assert bytes_for_each(20_000) < 1.05 * bytes_for_each(2_000) < 200


def test_an_executor_that_is_shut_down():
    with ThreadPoolExecutor(1) as executor:
        pass
    with pytest.raises(dc.DelayccError, match="did not finish 32 of"):
        dc.sweep("gene", GRID, executor)
