"""The runner for subjects, on each of joblib's backends."""

import json
import multiprocessing
import os
import time
from functools import partial
from operator import call
from pathlib import Path

import joblib
import psutil
import pytest

from mne_sparse._fit.workers import map_subjects

FATAL = {"a": partial(abs, -1), "killed": partial(os._exit, 1), "b": partial(abs, -2)}


def outcomes(*arguments):
    return {name: result or why for name, result, why in map_subjects(*arguments)}


def test_a_killed_worker_costs_no_other_result():
    found = outcomes(call, FATAL, 2)
    assert (found["a"], found["b"]) == (1, 2) and "killed" in found["killed"]


def test_a_killed_dask_worker_costs_no_other_result():
    distributed = pytest.importorskip("distributed")
    import dask

    local = dict(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster):
            with joblib.parallel_config(backend="dask", wait_for_workers_timeout=60):
                found = outcomes(call, FATAL)
    assert (found["a"], found["b"]) == (1, 2) and "killed" in found["killed"]


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_other_backends_with_spawned_processes(backend, monkeypatch):
    """Windows and macOS start processes so."""
    monkeypatch.setattr("joblib.parallel.DEFAULT_MP_CONTEXT", multiprocessing.get_context("spawn"))
    with joblib.parallel_config(backend=backend):
        found = outcomes(int, {"a": "1", "b": "x"}, 2)
    assert found["a"] == 1 and "invalid literal" in found["b"]


def test_workers_follow_their_caller_and_end_when_it_stops(tmp_path, monkeypatch):
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        monkeypatch.setenv("SUBJECTS_DIR", name)
        Path("data").write_text(name)
        tasks = {"file": Path("data").read_text, "folder": partial(os.getenv, "SUBJECTS_DIR")}
        assert outcomes(call, tasks, 2) == {"file": name, "folder": name}
    running = map_subjects(call, {"quick": os.getpid, "stuck": partial(time.sleep, 60)}, 2)
    worker = psutil.Process(next(running).result)
    running.close()
    assert not psutil.wait_procs([worker], 30)[1]


def test_a_rerun_repeats_only_what_failed_or_is_damaged(tmp_path):
    def work(text):
        worked.append(text)
        return int(text)

    def save(result, folder):
        (folder / "result").write_text(json.dumps(result))

    def run(**entries):
        kept = map_subjects(work, entries, 1, {name: tmp_path / name for name in entries}, save)
        return {name: why or json.loads((own / "result").read_text()) for name, own, why in kept}

    worked = []
    assert run(a="1", b="2", c="x")["b"] == 2
    (tmp_path / "b" / "result").write_text("77")
    assert run(a="1", b="2", c="3") == dict(a=1, b=2, c=3)
    assert worked == ["1", "2", "x", "2", "3"]
