"""The sources' signals as channels."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_sparse
from mne_sparse._result.apply import orthogonalizer

pytestmark = pytest.mark.filterwarnings("ignore:Independent sensor noise")


@pytest.fixture(scope="module")
def case(simulate, sphere_info, sphere_forward):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [1000, 500, 200], snr=20)
    return evoked, cov, mne_sparse.fit_sources(evoked, sphere_forward, cov, tmin=0)


@pytest.mark.parametrize("method", ["robust_l0", "smoothed_l0"])
def test_channels_are_the_rows_in_order(case, sphere_forward, method):
    evoked, cov, _ = case
    fit = mne_sparse.fit_sources(evoked, sphere_forward, cov, tmin=0, method=method)
    signals, courses = fit.to_channels(evoked).crop(0), fit.get_time_courses()
    assert signals.ch_names == [f"{i} source" for i in range(len(courses))]
    assert signals.nave == evoked.nave
    assert_allclose(signals.data[:3], courses[:3], atol=0.25 * np.abs(courses).max())


def test_a_file_without_filters_gives_the_same_channels(case):
    evoked, _, fit = case
    old = type(fit)(replace(fit._result, measure=replace(fit._measure, filters=None)))
    assert_allclose(old.to_channels(evoked).data, fit.to_channels(evoked).data, atol=1e-14)


def test_trials_and_raw_data_keep_their_events(case, tmp_path):
    evoked, _, fit = case
    data = 1e-6 * np.random.default_rng(0).standard_normal((64, 3000))
    raw = mne.io.RawArray(data, evoked.info, first_samp=700).filter(1, 40)
    raw.set_annotations(mne.Annotations([1, 3, 5, 7, 5.1], 0.1, [*"abab", "BAD"]))
    signals = fit.to_channels(raw)
    events, names = mne.events_from_annotations(raw)
    assert_array_equal(mne.events_from_annotations(signals)[0], events)
    assert signals.info["lowpass"] == 40 and isinstance(signals, mne.io.BaseRaw)
    signals.save(tmp_path / "a_raw.fif")
    epochs = mne.Epochs(raw, events, names, metadata=pd.DataFrame({"rt": range(4)}))
    trials = fit.to_channels(epochs)
    assert trials.metadata.rt.tolist() == [0, 1, 3] and len(epochs.events) == 4
    assert_allclose(trials.get_data(), mne.Epochs(signals, events).get_data(), atol=1e-15)
    assert_allclose(trials["b"].average().data, fit.to_channels(epochs["b"].average()).data)
    assert trials.compute_tfr("morlet", [20], n_cycles=3).ch_names == signals.ch_names


def test_leakage_is_warned_of_and_can_be_removed(simulate, sphere_info, sphere_forward):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [1000], snr=100)
    fields = sphere_forward["sol"]["data"][:, [3 * 1000, 3 * 1002]]
    evoked.data = 2e-8 * fields @ np.exp(-0.5 * ((evoked.times - [[0.05], [0.12]]) / 0.02) ** 2)
    fit = mne_sparse.fit_sources(evoked, sphere_forward, cov, tmin=0)
    raw = mne.io.RawArray(np.random.default_rng(0).standard_normal((64, 2000)), evoked.info)
    with pytest.warns(RuntimeWarning, match="orthogonalize=True"):
        leaky = fit.to_channels(raw).get_data()
    clean = fit.to_channels(raw, orthogonalize=True).get_data()
    assert abs(np.corrcoef(leaky)[0, 1]) > 0.45
    assert_allclose(np.corrcoef(clean), np.eye(len(clean)), atol=1e-8)
    with pytest.raises(ValueError, match="not linearly independent"):
        fit.to_channels(evoked.copy().crop(0, 0), orthogonalize=True)


def test_no_other_uncorrelated_signals_are_closer():
    rng = np.random.default_rng(0)
    signals = rng.standard_normal((3, 3)) @ rng.standard_normal((3, 200))
    signals -= signals.mean(1, keepdims=True)
    closest = orthogonalizer(signals) @ signals
    axes = closest / np.linalg.norm(closest, axis=1, keepdims=True)
    for _ in range(50):
        other = np.linalg.qr(np.eye(3) + 0.1 * rng.standard_normal((3, 3)))[0] @ axes
        other *= np.sum(other * signals, axis=1, keepdims=True)
        assert np.linalg.norm(other - signals) >= np.linalg.norm(closest - signals)
