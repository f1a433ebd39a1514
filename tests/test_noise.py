"""The noise of a response: its level, its shrinkage, and what each form of input is sure of."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_sparse
from mne_sparse._head.head import Head
from mne_sparse._prepare.response import read_response
from mne_sparse._solvers.noise.covariance import mixture, shrunk_whitener
from mne_sparse._solvers.noise.spectrum import frequencies, with_drift
from mne_sparse._utils.notes import Notes

FORMS = ["epochs", "covariance", "average", "cropped"]


def handed(epochs, form):
    """Return the recording and the covariance, as a user would have them."""
    has_cov = form in ("covariance", "cropped")
    cov = mne.compute_covariance(epochs, tmax=0, verbose="error") if has_cov else None
    data = epochs if form == "epochs" else epochs.average()
    return data.crop(0) if form == "cropped" else data, cov


def test_the_mixture_finds_sensor_noise_and_background():
    reach = np.geomspace(20, 1e-4, 60)
    assert_allclose(mixture(0.1 + 3 * reach, reach), 0.1 + 3 * reach, rtol=0.15)


def test_few_samples_are_not_believed_in_their_weakest_directions():
    rng, reach = np.random.default_rng(0), np.geomspace(20, 1e-4, 60)
    true = np.diag(0.1 + reach)
    samples = np.sqrt(true) @ rng.standard_normal((60, 70))
    whitener = shrunk_whitener(samples @ samples.T / 70, 70, reach, 20)
    assert_allclose(np.linalg.eigvalsh(whitener @ true @ whitener.T), 1, atol=0.35)


def test_many_samples_are_believed():
    root = np.eye(20) + 0.1 * np.random.default_rng(0).standard_normal((20, 20))
    whitener = shrunk_whitener(root @ root.T, 1e9, np.geomspace(5, 0.01, 20), 20)
    assert_allclose(whitener @ root @ root.T @ whitener.T, np.eye(20), atol=1e-4)


def test_a_baseline_correction_adds_its_own_mean_to_white_noise():
    """The first cosine of n samples, less the mean of m others, has the variance 1 + n / m."""
    times, known = np.arange(50) / 250, frequencies(25, 250)[1:]
    variance = with_drift(known, np.ones(24), np.ones(50), times, 250, (-0.1, -0.004))
    assert_allclose(variance, np.r_[3, np.ones(49)], rtol=0.03)


@pytest.mark.parametrize("form", FORMS)
def test_a_response_does_not_raise_its_own_noise(sphere_info, sphere_forward, form):
    """Its field is one that no source makes, so it lies in the weakest modes too."""
    rng, times, levels = np.random.default_rng(0), np.arange(-50, 100) / 250, []
    noise, response = rng.standard_normal((30, 64, 150)), np.exp(-(((times - 0.2) / 0.03) ** 2))
    for size in (0, 30):
        trials = 1e-6 * (noise + size * np.outer(rng.standard_normal(64), response))
        data, cov = handed(mne.EpochsArray(trials, sphere_info, tmin=times[0]), form)
        head = Head.build(sphere_forward, Notes())
        problem = read_response(head, [data], cov, Notes(quiet=True), tmin=0).problem
        levels.append(1 / np.mean(problem.whitener**2))
    assert levels[1] < 2 * levels[0]


def test_nothing_is_sure_where_no_noise_is_known(simulate, sphere_info, sphere_forward):
    evoked = simulate(sphere_info, sphere_forward, [900])[0].crop(0)
    fit = mne_sparse.fit_sources(evoked, sphere_forward)
    assert len(fit.stc.data) and fit.to_data_frame().confidence.isna().all()


@pytest.mark.parametrize("form", FORMS)
def test_a_real_response_is_in_the_estimate(shared, form):
    epochs = shared.eeglab_epochs().pick("eeg")
    data, cov = handed(epochs, form)
    forward = mne_sparse.make_template_forward(epochs.info)
    residual = mne_sparse.robust_l0(
        data, forward, cov, tmin=0, return_residual=True, verbose="error"
    )[1]
    measured = epochs.average().crop(0).data
    assert residual.data.var(0).sum() < 0.35 * measured.var(0).sum()


@pytest.mark.parametrize("form", FORMS)
def test_resting_eeg_has_no_sure_source(shared, form):
    raws, alarms = [shared.rest_raw(subject, "open").filter(0.1, 30) for subject in (2, 79)], 0
    for seed in range(8):
        raw, rng = raws[seed % 2], np.random.default_rng(5000 + seed)
        onsets = np.sort(rng.choice(np.arange(200, raw.n_times - 200, 160), 40, replace=False))
        events = np.c_[onsets, 0 * onsets, 0 * onsets + 1]
        data, cov = handed(mne.Epochs(raw, events, tmin=-0.2, tmax=0.5, preload=True), form)
        fit = mne_sparse.fit_sources(data, None, cov, tmin=0, verbose="error")
        alarms += (fit.to_data_frame().confidence >= 0.7).any()
    assert alarms <= 1


def test_activity_all_over_the_cortex_is_widespread(sphere_info):
    forward, rng = mne_sparse.make_template_forward(sphere_info), np.random.default_rng(0)
    gain, times = forward["sol"]["data"], np.arange(-25, 75) / 250
    sure = 0
    for _ in range(4):
        field = gain @ rng.standard_normal(gain.shape[1])
        data = np.outer(field / field.std(), np.exp(-(((times - 0.15) / 0.04) ** 2)))
        data += 0.05 * rng.standard_normal(data.shape)
        evoked = mne.EvokedArray(1e-5 * data, sphere_info, times[0])
        fit = mne_sparse.fit_sources(evoked, forward, tmin=0)
        table = fit.to_data_frame()
        assert fit.explained > 90 and "widespread" in set(table.kind)
        sure += np.sum(table.confidence >= 0.7)
    assert sure <= 2
