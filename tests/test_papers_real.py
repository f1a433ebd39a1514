"""The papers' methods on ordinary real responses, called as ``mixed_norm`` is."""

import mne
import numpy as np
import pytest

import mne_sparse

#: The share of the scalp's variance that each must explain, on average.
LEAST = {"lpiss": 0.75, "smoothed_l0": 0.75, "lapps": 0.75, "three_sco": 0.75, "zone_sbl": 0.55}


@pytest.fixture(scope="module")
def responses(shared):
    """Visual targets and button presses under 30 electrodes, and visual cues under 64."""
    visual, cues = shared.eeglab_raw().filter(1, 40), shared.motor_raw(1).filter(1, 40)
    cases = []
    for raw, names in ((visual, ["square"]), (visual, ["rt"]), (cues, ["T1", "T2"])):
        events, _ = mne.events_from_annotations(raw, dict.fromkeys(names, 1))
        epochs = mne.Epochs(raw, events, tmin=-0.2, tmax=0.5, picks="eeg", preload=True)
        cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
        cases.append((epochs.average(), mne_sparse.make_template_forward(epochs.info), cov))
    return cases


@pytest.mark.parametrize("form", ["peak", "cropped", "whole"])
@pytest.mark.parametrize("method", LEAST)
def test_the_everyday_call_explains_the_response(responses, method, form):
    shares = []
    for evoked, forward, cov in responses:
        peak = evoked.times[np.argmax(evoked.data.std(0) * (evoked.times > 0))]
        part = evoked.copy()
        if form != "whole":
            part.crop(peak - 0.04, min(peak + 0.04, evoked.tmax))
        window = dict(tmin=part.tmin, tmax=part.tmax) if form == "peak" else {}
        stc, residual = getattr(mne_sparse, method)(
            evoked if window else part,
            forward,
            cov,
            return_residual=True,
            verbose="error",
            **window,
        )
        assert stc.data.any()
        shares.append(1 - np.sum(residual.data**2) / np.sum(part.data**2))
    assert np.mean(shares) > LEAST[method]


def test_published_lpiss_is_not_silenced_by_its_own_misfit(responses):
    for case in responses:
        stc = mne_sparse.lpiss(*case, variant="published", tmin=0.0, verbose="error")
        assert stc.data.any()


def test_loreta_does_not_take_the_response_for_noise(responses):
    for evoked, forward, cov in responses:
        _, residual = mne_sparse.loreta(evoked, forward, cov, return_residual=True, verbose="error")
        assert np.sum(residual.data**2) < 0.5 * np.sum(evoked.data**2)
