"""Fixtures: a small spherical head, and the real recordings where they are present."""

import importlib
import os
import sys
from pathlib import Path
from types import SimpleNamespace

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import mne  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from scipy import signal  # noqa: E402

SHARED = Path(__file__).resolve().parents[2] / "shared"
#: Of the simulated cases; neither tuned on nor reported.
FIRST_SEED = 5000


def pytest_configure(config):
    """Keep the template and the compiled code out of the user's cache, but from run to run."""
    mne.set_log_level("WARNING")
    os.environ.setdefault("MNE_SPARSE_CACHE", str(config.rootpath / ".pytest_cache" / "mne-sparse"))


def _shared_module(folder, name):
    if not (SHARED / folder / f"{name}.py").is_file():
        pytest.skip("needs ../shared")
    sys.path.insert(0, str(SHARED / folder))
    return importlib.import_module(name)


@pytest.fixture(scope="session")
def shared():
    """The loaders of the real recordings; ``shared.HERE`` is their folder."""
    return _shared_module("data", "load")


@pytest.fixture(scope="session")
def arena():
    """The benchmarks' simulation with a wrong head model. It needs no recording."""
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "benchmarks"))
    from simulated import cases, heads

    def make_case(scenario, seed):
        if isinstance(scenario, str) and scenario not in cases.SCENARIOS:
            pytest.skip("needs ../shared")
        own = cases.SCENARIOS.get(scenario, scenario)
        return cases.make_case(own, FIRST_SEED + seed, heads.World())

    def score(case, stc):
        return cases.score(case, *cases.points_of(stc, case.forward))

    return SimpleNamespace(make_case=make_case, score=score, Scenario=cases.Scenario)


@pytest.fixture(scope="session")
def epochs_arena():
    """Whole epochs in real noise: ``epochs_arena.make_case(scenario, seed)``."""
    return _shared_module("arena", "epochs")


@pytest.fixture(scope="session")
def sphere_info():
    """64 electrodes at 250 Hz. Copy it before changing it."""
    montage = mne.channels.make_standard_montage("biosemi64")
    return mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)


@pytest.fixture(scope="session")
def sphere_forward(sphere_info):
    """A free-orientation 12 mm grid in a sphere. Copy it before changing it."""
    sphere = mne.make_sphere_model("auto", "auto", sphere_info)
    src = mne.setup_volume_source_space(pos=12.0, sphere=sphere, exclude=20.0)
    return mne.make_forward_solution(sphere_info, None, src, sphere)


@pytest.fixture(scope="session")
def simulate():
    """Return ``make(info, forward, locations) -> (evoked, noise_cov, moments)``.

    Each location gets a 20 nA·m peak along a random axis (the normal, if the forward is fixed or
    ``normal`` is set). Times run from -0.1 to 0.2 s. ``moments`` is (n, n_orient, n_times).
    """

    def make(info, forward, locations, *, snr=10.0, seed=0, nave=20, normal=False):
        rng = np.random.default_rng(seed)
        rows = [forward["sol"]["row_names"].index(name) for name in info.ch_names]
        gain = forward["sol"]["data"][rows].astype(float).reshape(len(rows), forward["nsource"], -1)
        times = np.arange(round(-0.1 * info["sfreq"]), round(0.2 * info["sfreq"])) / info["sfreq"]
        axes = rng.standard_normal((len(locations), gain.shape[2]))
        if gain.shape[2] == 1:
            axes[:] = 1
        elif normal:
            axes = np.vstack([s["nn"][s["vertno"]] for s in forward["src"]])[list(locations)]
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        peaks = 0.08 + 0.04 * np.arange(len(locations))[:, None]
        waves = 20e-9 * np.exp(-0.5 * ((times - peaks) / 0.02) ** 2)
        moments = axes[:, :, None] * waves[:, None]
        data = np.einsum("cno,not->ct", gain[:, list(locations)], moments)
        std = 20e-9 * np.median(gain.std(0)) / snr
        white = rng.standard_normal((len(rows), len(times) + 200))
        sos = signal.butter(4, 35, fs=info["sfreq"], output="sos")
        noise = signal.sosfiltfilt(sos, white)[:, 100:-100]
        evoked = mne.EvokedArray(data + std * noise / noise.std(), info.copy(), times[0], nave=nave)
        cov = mne.Covariance(nave * std**2 * np.eye(len(rows)), list(info.ch_names), [], [], 10_000)
        return evoked, cov, moments

    return make
