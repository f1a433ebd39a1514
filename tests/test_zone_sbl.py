"""Sparse Bayesian learning over zones."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources


@pytest.fixture(scope="module")
def head():
    info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250.0, "eeg")
    return mne_sparse.make_template_forward(info), info


def activate(forward, names, direction=None):
    """Give whole aparc zones a uniform current, each with its own time course."""
    zones = {zone.name: zone for zone in mne_sparse.read_zones("aparc")}
    points, waves = [], []
    for number, name in enumerate(names):
        hemi = forward["src"][int(name.endswith("rh"))]
        points.append(hemi["rr"][np.intersect1d(hemi["vertno"], zones[name].vertices)])
        waves += [np.sin(np.arange(1, 13) * (number + 1) / 4)] * len(points[-1])
    return simulate_sources(
        forward,
        np.vstack(points),
        times=np.arange(12) / 250,
        waveforms=waves,
        amplitude=1e-9,
        orientations=direction,
    )


@pytest.mark.parametrize("loose", ["auto", 0.2, 0])
def test_finds_zones_of_normal_cortex_with_their_time_courses(head, loose):
    forward, info = head
    names = ["lateraloccipital-lh", "superiortemporal-rh"]
    truth = activate(forward, names)
    evoked, cov, _ = simulate_evoked(truth, forward, info, snr=25)
    fit = mne_sparse.fit_sources(
        evoked, forward, cov, method="zone_sbl", zones="aparc", loose=loose
    )
    assert sorted(fit.to_data_frame()["zone"]) == names
    assert all(map(np.array_equal, fit.stc.vertices, truth.vertices))
    found, true = (
        mne_sparse.extract_zone_time_courses(s, "aparc", forward) for s in (fit.stc, truth)
    )
    for a, b in zip(found[true.any(1)], true[true.any(1)], strict=True):
        assert abs(np.corrcoef(a, b)[0, 1]) > 0.98
    assert_allclose(fit.apply(evoked).data, fit.stc.data, atol=1e-16)


def test_cartesian_basis_recovers_the_papers_sources_and_applies_its_threshold(head):
    forward, info = head
    truth = activate(forward, ["precentral-lh", "insula-rh"], [1, 2, -2])
    truth.data[len(truth.vertices[0]) :] *= 0.1
    evoked, cov, _ = simulate_evoked(truth, forward, info, snr=80)
    options = dict(zones="aparc", basis="cartesian", pick_ori="vector")
    both = mne_sparse.zone_sbl(evoked, forward, cov, threshold=0.05, **options)
    assert_allclose(both.data, truth.data, atol=1e-11)
    assert len(mne_sparse.zone_sbl(evoked, forward, cov, **options).vertices[1]) == 0


def test_noise_gives_no_zone(head):
    forward, info = head
    silence = simulate_sources(forward, 0, times=np.arange(12) / 250)
    evoked, cov, _ = simulate_evoked(silence, forward, info, noise_std=1e-6, background=0.8)
    with pytest.warns(RuntimeWarning, match="No source"):
        assert not len(mne_sparse.zone_sbl(evoked, forward, cov, zones="aparc").data)
    with pytest.raises(ValueError, match="no loose form"):
        mne_sparse.zone_sbl(evoked, forward, cov, zones="aparc", basis="cartesian", loose=0.2)


def test_right_visual_response_is_named_left_occipital(shared):
    evoked, forward, cov = shared.sample_case("Right visual", "meg")
    options = dict(zones="aparc", subjects_dir=shared.SUBJECTS_DIR, tmin=0.08, tmax=0.11)
    table = mne_sparse.fit_sources(
        evoked, forward, cov, method="zone_sbl", **options
    ).to_data_frame()
    assert table["zone"][0] in ("lateraloccipital-lh", "pericalcarine-lh", "lingual-lh")
