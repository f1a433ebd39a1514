"""The last tutorial, whole, on a simulated folder laid out like MNE's sample data.

It opens MNE's 3-D viewer. Without a screen, run this file under xvfb-run.
"""

import os
import runpy
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

TUTORIAL = Path(__file__).resolve().parents[1] / "tutorials" / "9_sample_auditory.py"
AUDITORY_MNI = np.array([[-50, -22, 6], [52, -20, 6]])


def write_sample_data(folder):
    """Write an EEG response of both auditory cortices, for a subject who has fsaverage's head."""
    subjects, recordings = folder / "subjects", folder / "MEG" / "sample"
    for name in ("fsaverage", "sample"):
        shutil.copytree(mne_sparse.get_template_subjects_dir() / "fsaverage", subjects / name)
    bem = mne.make_bem_solution(mne.make_bem_model("sample", None, subjects_dir=subjects))
    mne.write_bem_solution(subjects / "sample/bem/sample-5120-5120-5120-bem-sol.fif", bem)
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    info = mne.create_info(names, 250, "eeg").set_montage("fsaverage_1005")
    src = mne.setup_source_space("sample", "ico4", subjects_dir=subjects, add_dist=False)
    forward = mne.make_forward_solution(info, "fsaverage", src, bem)
    times = np.arange(-25, 50) / 250
    waves = np.exp(-0.5 * ((times - [[0.09], [0.1]]) / 0.015) ** 2)
    places = mne.transforms.apply_trans(forward["mri_head_t"], AUDITORY_MNI / 1e3)
    truth = simulate_sources(forward, places, times=times, waveforms=waves)
    evoked, noise_cov, _ = simulate_evoked(truth, forward, info, snr=10)
    evoked.comment = "Right Auditory"
    recordings.mkdir(parents=True)
    evoked.save(recordings / "sample_audvis-ave.fif")
    noise_cov.save(recordings / "sample_audvis-shrunk-cov.fif")
    mne.write_trans(recordings / "sample_audvis_raw-trans.fif", forward["mri_head_t"])


@pytest.mark.skipif(
    sys.platform == "linux" and not os.environ.get("DISPLAY"), reason="needs a display"
)
def test_the_tutorial_finds_and_draws_both_auditory_cortices(tmp_path, monkeypatch):
    write_sample_data(tmp_path / "MNE-sample-data")
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))  # Or MNE saves the path for the user.
    monkeypatch.setenv("MNE_DATASETS_SAMPLE_PATH", str(tmp_path))
    names = runpy.run_path(str(TUTORIAL))
    image = names["brain"].screenshot().astype(int)
    names["brain"].close()
    plt.close("all")

    table = names["fit"].to_data_frame().sort_values("mni_x")
    assert names["fit"].stc.subject == "sample" and names["stc"].subject == "fsaverage"
    assert list(table.atlas) == ["aparc"] * 2
    assert np.linalg.norm(table[["mni_x", "mni_y", "mni_z"]] - AUDITORY_MNI, axis=1).max() < 12
    above_colour_bar = image[: 3 * len(image) // 4]
    warm = above_colour_bar[..., 0] - above_colour_bar[..., 2] > 60
    assert all(0 < half.mean() < 0.05 for half in np.array_split(warm, 2, axis=1))
