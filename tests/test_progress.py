"""A long call shows that it is at work, unless it is told to be silent."""

import threading
import time
from functools import partial

import mne
import numpy as np
import pytest

import mne_sparse
from mne_sparse._fit.workers import map_subjects
from mne_sparse._utils import progress as _progress
from mne_sparse._utils.files import cached_folder


@pytest.fixture(scope="module")
def calls(sphere_info, sphere_forward, simulate, tmp_path_factory):
    """Return calls that take ``verbose``, by name."""
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [500])
    evoked.save(file := tmp_path_factory.mktemp("progress") / "a-ave.fif")
    noise = evoked.data.std() * np.random.default_rng(0).standard_normal((12, *evoked.data.shape))
    epochs = mne.EpochsArray(evoked.data + noise, evoked.info, tmin=evoked.tmin)
    raw = mne.io.RawArray(1e-6 * np.random.default_rng(0).standard_normal((64, 5000)), evoked.info)
    peak = dict(forward=sphere_forward, tmin=0.07, tmax=0.08)
    return {
        "method": partial(mne_sparse.lpiss, evoked, noise_cov=cov, **peak),
        "samples": partial(mne_sparse.lasso, evoked, noise_cov=cov, joint=False, **peak),
        "resamples": partial(mne_sparse.fit_sources, epochs, n_resamples=2, **peak),
        "cohort": partial(mne_sparse.fit_cohort, [file], **peak),
        "group": partial(mne_sparse.fit_group, [evoked, evoked], **peak),
        "rhythm": partial(mne_sparse.fit_rhythms, raw, sphere_forward, fmin=8, fmax=13),
    }


@pytest.fixture
def impatient(monkeypatch):
    """Report at once, and let every task last until it has been reported."""
    monkeypatch.setattr(_progress, "PATIENCE", 0)

    class Waiting(_progress.Pulse):
        def __init__(self, write, task, patience):
            self.seen = []
            super().__init__(lambda line: (write(line), self.seen.append(line)), task, patience)

        def __setattr__(self, name, value):
            super().__setattr__(name, value)
            if name == "task" and hasattr(self, "_thread"):
                self.wait()

        def __enter__(self):
            return super().__enter__().wait()

        def wait(self):
            deadline = time.monotonic() + 10
            while not any(self.task in line for line in self.seen) and time.monotonic() < deadline:
                time.sleep(0.005)
            return self

    monkeypatch.setattr(_progress, "Pulse", Waiting)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "signs"),
    [
        ("method", ["... fitting lpiss ("]),
        ("samples", ["Samples : 0/"]),
        ("resamples", ["... fitting robust_l0 (", "Resamples : 0/2"]),
        ("cohort", ["... fitting the cohort (", "... reading a-ave.fif (", "Subject 1 of 1"]),
        ("group", ["... fitting the group (", "Subject 2 of 2"]),
        ("rhythm", ["... fitting the rhythm (", "... reading the data for their spectra ("]),
    ],
)
def test_progress_and_silence(calls, impatient, capsys, name, signs):
    calls[name](verbose="info")
    shown = "".join(capsys.readouterr())
    assert [sign for sign in signs if sign not in shown] == []
    with mne.use_log_level("info"):
        calls[name](verbose="error")
    assert "".join(capsys.readouterr()) == ""


@pytest.mark.parametrize("level", ["info", "error"])
def test_building_the_template(impatient, capsys, monkeypatch, tmp_path, level):
    monkeypatch.setenv("MNE_SPARSE_CACHE", str(tmp_path))
    with mne.use_log_level(level):
        cached_folder("x", lambda folder: None)
    assert ("... building the template (" in capsys.readouterr().out) == (level == "info")


def test_a_short_or_failed_call_leaves_no_line_and_no_thread(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "PATIENCE", 600)
    before = set(threading.enumerate())
    with mne.use_log_level("info"), pytest.raises(KeyError), _progress.working("failing"):
        (pulse,) = set(threading.enumerate()) - before
        raise KeyError
    assert not pulse.is_alive() and capsys.readouterr().out == ""


def test_workers_log_at_the_callers_level():
    with mne.use_log_level("error"):
        ((_, level, _),) = map_subjects(lambda _: __import__("mne").utils.logger.level, {"a": 0}, 2)
    assert level == 40
