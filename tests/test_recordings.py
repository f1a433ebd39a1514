"""The default method on real recordings, against MNE's dipole fits."""

import mne
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import mne_sparse

DIPOLE_FITS = {
    ("Right visual", "meg"): (-13, -96, -10),
    ("Left visual", "meg"): (16, -94, 0),
    ("Right visual", "both"): (-14, -95, -9),
    ("Left visual", "both"): (17, -93, 2),
}


def sample_sources(shared, condition, sensors, tmax, rng=0):
    case, options = shared.sample_case(condition, sensors), dict(tmin=0.08, tmax=tmax, rng=rng)
    fit = mne_sparse.fit_sources(*case, subjects_dir=shared.SUBJECTS_DIR, **options)
    return fit.to_data_frame()[["mni_x", "mni_y", "mni_z"]].to_numpy()


@pytest.mark.parametrize(("condition", "sensors"), DIPOLE_FITS)
def test_visual_p100(shared, condition, sensors):
    best = np.array([sample_sources(shared, condition, sensors, 0.14, rng)[0] for rng in range(5)])
    assert np.median(np.linalg.norm(best - DIPOLE_FITS[condition, sensors], axis=1)) < 15


@pytest.mark.filterwarnings("ignore:The sources explain only")
@pytest.mark.parametrize(("condition", "side"), [("Right visual", -1), ("Left visual", 1)])
def test_visual_p100_from_eeg_is_contralateral_and_occipital(shared, condition, side):
    x, y, _ = sample_sources(shared, condition, "eeg", 0.14)[:2].T
    assert ((side * x > 0) & (y < -75)).any()


def test_auditory_n100_is_in_both_temporal_lobes(shared):
    sources = sample_sources(shared, "Right Auditory", "meg", 0.11)
    for heschl in [(-50, -22, 8), (50, -22, 8)]:
        assert np.linalg.norm(sources - heschl, axis=1).min() < 25


OFF_THE_DIPOLE = pytest.mark.xfail(
    strict=True,
    reason="This sphere was not fitted to the head. The default gives widespread rows beside a "
    "source that is 15 to 30 mm from the dipole fit (doc/limits.rst).",
)


@pytest.mark.parametrize(
    ("window", "with_cov"),
    [
        pytest.param((0.03, 0.046), True, marks=OFF_THE_DIPOLE),
        pytest.param((0.042, 0.042), True, marks=OFF_THE_DIPOLE),
        pytest.param((0.03, 0.046), False, marks=OFF_THE_DIPOLE),
    ],
)
def test_a_strong_somatosensory_source_is_not_split(shared, window, with_cov):
    evoked, forward, cov = shared.somatosensory_case()
    fit = mne_sparse.fit_sources(
        evoked, forward, cov if with_cov else None, tmin=window[0], tmax=window[1]
    )
    sources = 1e3 * fit.to_data_frame()[["x_m", "y_m", "z_m"]].to_numpy()
    assert len(sources) <= 2
    assert np.linalg.norm(sources[0] - (-57, 6, 97)) < 15


@pytest.mark.parametrize("sensors", ["meg", "eeg", "both"])
@pytest.mark.parametrize("condition", ["Right Auditory", "Left visual", "Right visual"])
def test_sample_baseline_has_no_sure_source(shared, condition, sensors):
    fit = mne_sparse.fit_sources(*shared.sample_case(condition, sensors), tmax=0, verbose="error")
    assert (fit.to_data_frame().confidence < 0.7).all()


def test_a_diagonal_covariance_does_not_turn_a_baseline_into_sources(shared):
    for case in [shared.somatosensory_case(), *map(shared.p3_case, (15, 16, 17))]:
        fit = mne_sparse.fit_sources(*case, tmax=-0.008, verbose="error")
        assert (fit.to_data_frame().confidence < 0.7).all()


@pytest.mark.parametrize("noise", ["covariance", "trials", "baseline"])
def test_eeglab_baseline_has_no_sure_source(shared, noise):
    epochs = shared.eeglab_epochs()
    cov = mne.compute_covariance(epochs, tmax=0) if noise == "covariance" else None
    data = epochs if noise == "trials" else epochs.average()
    fit = mne_sparse.fit_sources(data, None, cov, tmax=0, verbose="error")
    assert fit.settings["noise"] == noise and (fit.to_data_frame().confidence < 0.7).all()


@pytest.mark.parametrize("subject", [16, 17])
def test_a_clear_p300_is_not_called_noise(shared, subject):
    fit = mne_sparse.fit_sources(shared.p3_case(subject)[0], tmin=0.3, tmax=0.6)
    assert fit.to_data_frame().query("kind != 'widespread'").mni_y.iloc[0] < -30


@pytest.mark.parametrize("patient", ["P2", "P3"])
def test_a_seizures_power_is_near_the_resection(shared, patient):
    """The median point of the cortex is over 60 mm away."""
    *case, resection = shared.seizure_case(patient)
    fit = mne_sparse.fit_sources(*case, head_error=0.012)
    sources = fit.to_data_frame()[["mni_x", "mni_y", "mni_z"]].to_numpy()
    distances = np.linalg.norm(sources[:, None] - resection, axis=2).min(1)
    has_place = fit.to_data_frame().kind != "widespread"
    mean = np.average(distances, weights=np.mean(fit.get_time_courses() ** 2, axis=1) * has_place)
    assert mean < 55


def test_both_auditory_cortices_of_the_grand_average(shared):
    grand = mne.grand_average([standard for standard, _ in shared.auditory_cohort().values()])
    for window in (dict(tmin=0.08, tmax=0.12), dict(tmin=0)):
        table = mne_sparse.fit_sources(grand, **window).to_data_frame().query("confidence > 0.5")
        assert cdist(table[["mni_x", "mni_y", "mni_z"]], shared.HESCHL).min(0).max() < 25


def test_a_sound_electrode_over_a_strong_response_is_not_accused(shared):
    fit = mne_sparse.fit_sources(shared.eeglab_epochs(), tmin=0.09, tmax=0.14, verbose="error")
    assert "PO8" not in fit.outlier_channels


@pytest.mark.parametrize("reach", [0.01, 0.02, 0.04])
def test_five_spikes_are_in_the_left_temporal_lobe(shared, reach):
    window = dict(tmin=-reach, tmax=reach, baseline=(None, -0.1))
    best = mne_sparse.fit_sources(shared.spike_epochs(), **window).to_data_frame().iloc[0]
    assert best.mni_x < -15 and best.mni_z < -10 and -30 < best.mni_y < 25
