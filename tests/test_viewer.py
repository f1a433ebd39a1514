"""MNE's 3-D viewer. Without a screen, run this file under xvfb-run."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace

import mne
import numpy as np
import pytest

import mne_sparse
from mne_sparse._viz import viewer
from mne_sparse._viz.scene import Findings
from mne_sparse._viz.viewer import open_brain
from mne_sparse.simulation import simulate_evoked, simulate_sources

needs_display = pytest.mark.skipif(
    sys.platform == "linux" and not os.environ.get("DISPLAY"), reason="needs a display"
)
SMALL = {"size": (500, 400)}


def two_sources(info, spacing, places):
    """Fit a source of 20 nA·m at 40 ms, and one of 80 nA·m at 120 ms."""
    forward, times = mne_sparse.make_template_forward(info, spacing=spacing), np.arange(40) / 250
    waves = np.exp(-0.5 * ((times - [[0.04], [0.12]]) / 0.012) ** 2)
    truth = simulate_sources(forward, places, times=times, waveforms=waves, amplitude=[2e-8, 8e-8])
    evoked, cov, _ = simulate_evoked(truth, forward, info, snr=30)
    return mne_sparse.fit_sources(evoked, forward, cov, method="lpiss")


@pytest.fixture(scope="module")
def fit(sphere_info):
    return two_sources(sphere_info, "ico4", [[-0.07, 0, 0.07], [0.07, 0, 0.07]])


@pytest.fixture
def brains():
    opened = []
    yield opened
    for brain in opened:
        brain.close()


def coloured(brain, sign=1):
    """Count the warm, or the cold, pixels in the left and in the right half of the window."""
    image = brain.screenshot().astype(int)
    tinted = sign * (image[..., 0] - image[..., 2]) > 60
    return [int(half.sum()) for half in np.array_split(tinted, 2, axis=1)]


@needs_display
def test_the_slider_shows_each_source_on_its_side(fit, brains):
    options = dict(views="lateral", colorbar=False, **SMALL)
    brains.append(brain := fit.plot_brain(**options))
    assert isinstance(brain, mne.viz.Brain) and brain.time_viewer
    assert brain.data["fmax"] == pytest.approx(80, rel=0.05)
    assert brain.data["fmid"] < 20 and brain.data["initial_time"] == pytest.approx(0.12)
    late = coloured(brain)
    brain.set_time(0.04)
    early = coloured(brain)
    assert early[0] > late[0] + 10 and late[1] > early[1] + 10


@needs_display
def test_own_subject_with_signs_and_borders(fit, brains, tmp_path):
    template = mne_sparse.get_template_subjects_dir() / "fsaverage"
    for folder in ("surf", "label"):
        shutil.copytree(template / folder, tmp_path / "sub-01" / folder)
    space, stc = replace(fit._result.anatomy.space, subject="sub-01"), fit.to_stc()
    stc.data, stc.subject = -np.abs(stc.data), "sub-01"
    found = Findings(stc, space, tmp_path)
    options = dict(signed=True, time=0.12, colorbar=False, **SMALL)
    brains += [open_brain(found, zones=zones, **options) for zones in (None, "aparc")]
    left, right = coloured(brains[0], sign=-1)
    assert left == 0 < right and coloured(brains[0]) == [0, 0]
    assert brains[1].screenshot().mean() < brains[0].screenshot().mean() - 1


@needs_display
def test_a_volume_is_drawn_in_a_translucent_brain(sphere_info, brains):
    fit = two_sources(sphere_info, 20, [[-0.04, 0, 0.07], [0.04, 0, 0.07]])
    brains.append(brain := fit.plot_brain(0.04, views="axial", colorbar=False, size=300))
    early = coloured(brain)
    brain.set_time(0.12)
    late = coloured(brain)
    assert early[0] > late[0] + 20 and late[1] > early[1] + 20


@needs_display
def test_interactive_opens_the_viewer_for_any_estimate(fit, sphere_info, brains):
    forward = mne_sparse.make_template_forward(sphere_info)
    options = dict(zones="aparc", surface="pial", time=0.04, interactive=True, show=False)
    brains.append(mne_sparse.plot_sources(fit.stc, forward, **options))
    brains.append(fit.plot(views="dorsal", **options))
    for brain in brains:
        assert isinstance(brain, mne.viz.Brain) and sum(coloured(brain))
        assert brain.data["initial_time"] == pytest.approx(0.04)


def left_and_right(info, spacing):
    """Return a forward, and the fields of an upward dipole of 1 A·m on each side of the head."""
    forward = mne_sparse.make_template_forward(info, spacing=spacing)
    x = 0.07 if spacing == "ico4" else 0.04
    gaps = np.linalg.norm(forward["source_rr"][:, None] - [[-x, 0, 0.07], [x, 0, 0.07]], axis=2)
    return forward, forward["sol"]["data"][:, 3 * gaps.argmin(0) + 2]


@needs_display
@pytest.mark.parametrize("spacing, view", [("ico4", "lateral"), (20, "axial")])
def test_a_rhythms_rise_is_red_and_its_fall_blue(sphere_info, brains, spacing, view):
    (forward, fields), rng = left_and_right(sphere_info, spacing), np.random.default_rng(0)
    wave = 3e-8 * np.sin(2 * np.pi * np.arange(15_000) / 25)
    active, control = (
        mne.io.RawArray(np.outer(field, wave) + 6e-6 * rng.normal(size=(64, 15_000)), sphere_info)
        for field in fields.T
    )
    fit = mne_sparse.fit_rhythms(active, forward, fmin=8, fmax=13, control=control)
    brains.append(brain := fit.plot_brain(views=view, colorbar=False, **SMALL))
    assert brain.data["fmax"] == pytest.approx(30 / 2**0.5, rel=0.25) and not brain.time_viewer
    # The foci, in blue and orange, are smaller than the paint.
    (red_left, red_right), (blue_left, blue_right) = coloured(brain), coloured(brain, sign=-1)
    assert red_left > 2 * red_right and red_left > 2 * blue_left
    assert blue_right > 2 * blue_left and blue_right > 2 * red_right


@needs_display
def test_a_group_shows_its_mean_on_the_slider(sphere_info, brains):
    (forward, fields), rng = left_and_right(sphere_info, "ico4"), np.random.default_rng(0)
    waves = np.exp(-0.5 * ((np.arange(-25, 40) / 250 - [[0.04], [0.12]]) / 0.012) ** 2)
    subjects = [
        mne.EvokedArray(
            size * fields * [1, 2] @ waves + 3e-7 * rng.normal(size=(64, 65)), sphere_info, -0.1
        )
        for size in np.linspace(15e-9, 25e-9, 6)
    ]
    group = mne_sparse.fit_group(subjects, forward=forward, tmin=0)
    brains.append(brain := group.plot_brain(views="lateral", colorbar=False, **SMALL))
    assert brain.data["fmax"] == pytest.approx(40, rel=0.15)
    assert brain.data["initial_time"] == pytest.approx(0.12)
    late = coloured(brain)
    brain.set_time(0.04)
    early = coloured(brain)
    assert early[0] > late[0] + 10 and late[1] > early[1] + 10


def test_bad_requests_open_no_window(fit, sphere_info, sphere_forward, simulate):
    with pytest.raises(ValueError, match="outside the estimate"):
        fit.plot_brain(120)
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [300])
    in_sphere = mne_sparse.fit_sources(evoked, sphere_forward, cov, method="lpiss")
    with pytest.raises(ValueError, match="no brain to draw"):
        in_sphere.plot_brain()


def test_without_qt_it_says_what_to_install(fit, monkeypatch):
    monkeypatch.setattr(mne.viz, "get_3d_backend", lambda: None)
    with pytest.raises(RuntimeError, match=r"pip install 'mne-sparse\[3d\]'"):
        fit.plot_brain()


def test_without_opengl_it_says_what_to_install(fit, monkeypatch):
    monkeypatch.setattr(mne.viz, "get_3d_backend", lambda: "notebook")
    monkeypatch.setattr(viewer, "_has_opengl", lambda: False)
    with pytest.raises(RuntimeError, match="needs OpenGL"):
        fit.plot(interactive=True)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can lack a display")
def test_without_a_display_the_process_lives(fit, tmp_path):
    fit.save(tmp_path / "a-fit.h5")
    code = "import sys, mne_sparse; mne_sparse.read_fit(sys.argv[1]).plot_brain()"
    env = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    command = [sys.executable, "-c", code, tmp_path / "a-fit.h5"]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 1 and "RuntimeError: MNE's 3-D viewer" in done.stderr
