"""Simulated sources, noise and outliers."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

TIMES = np.arange(1000) / 250


@pytest.fixture(scope="module")
def steady(sphere_forward, sphere_info):
    truth = simulate_sources(sphere_forward, 2, times=TIMES, waveforms=np.ones(1000))
    return truth, simulate_evoked(truth, sphere_forward, sphere_info, snr=300).evoked.data


@pytest.mark.parametrize("fixed", [False, True])
def test_field_of_a_patch_equals_mnes(sphere_info, fixed):
    forward = mne_sparse.make_template_forward(sphere_info)
    along_normals = mne.convert_forward_solution(forward, force_fixed=True)
    forward = along_normals if fixed else mne.convert_forward_solution(forward, surf_ori=True)
    truth = simulate_sources(forward, 1, times=TIMES[:9], extent_mm=15, amplitude=30e-9)
    assert len(truth.data) > 5
    assert np.linalg.norm(truth.data, axis=1).sum(0).max() == pytest.approx(30e-9)
    scalar = truth.project("normal", forward["src"])[0]
    expected = mne.apply_forward(along_normals, scalar, sphere_info, verbose="error").data
    for stc in (truth, scalar):
        evoked = simulate_evoked(stc, forward, sphere_info, snr=300).evoked
        assert_allclose(evoked.data, expected - expected.mean(0), atol=1e-11)


def test_random_sources_are_apart_and_seeded(sphere_forward):
    first, again, other = (simulate_sources(sphere_forward, 6, rng=seed) for seed in (1, 1, 2))
    assert pdist(sphere_forward["src"][0]["rr"][first.vertices[0]]).min() > 0.03
    assert_array_equal(first.data, again.data)
    assert not np.array_equal(first.vertices[0], other.vertices[0])


@pytest.mark.parametrize(
    "convention, snr", [("db", 20), ("power", 100), ("amplitude", 10), ("peak", 10)]
)
def test_noise_conventions(steady, sphere_forward, sphere_info, convention, snr):
    truth, signal = steady
    evoked, cov, _ = simulate_evoked(
        truth, sphere_forward, sphere_info, snr=snr, convention=convention, nave=7
    )
    expected = (np.abs(signal).max() if convention == "peak" else signal.std()) / 10
    assert (evoked.data - signal).std() == pytest.approx(expected, rel=0.02)
    assert_allclose(cov.data.diagonal(), 7 * expected**2)


def test_covariance_whitens_the_background(steady, sphere_forward, sphere_info):
    truth, signal = steady
    evoked, cov, _ = simulate_evoked(truth, sphere_forward, sphere_info, background=0.8, nave=4)
    whitener = mne.cov.compute_whitener(cov, evoked.info, pca=True)[0]
    assert_allclose(np.cov(2 * whitener @ (evoked.data - signal)), np.eye(63), atol=0.2)
    assert np.abs(np.triu(np.corrcoef(evoked.data - signal), 1)).max() > 0.5


def test_ocular_outliers(steady, sphere_forward, sphere_info):
    truth, signal = steady
    evoked, _, faulty = simulate_evoked(truth, sphere_forward, sphere_info, snr=80, n_outliers=3)
    assert len(faulty) == 3 and all(
        name[:2] in ("Fp", "AF") or name in ("F7", "F8") for name in faulty
    )
    extra = evoked.data - signal
    sizes = (extra - np.median(extra, axis=0)).max(1) / np.abs(signal).max()
    hit = np.isin(evoked.ch_names, faulty)
    assert (sizes[hit] > 1.49).all() and sizes.max() < 5.01 and sizes[~hit].max() < 0.01
    mixed = simulate_evoked(
        truth, sphere_forward, sphere_info, snr=0, n_outliers=3, snr_with_outliers=True
    )
    assert (mixed.evoked.data - signal).std() == pytest.approx(signal.std(), rel=0.05)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sources": [[40, 0, 80]]}, "in metres"),
        ({"sources": 500}, "Cannot place"),
        ({"times": [0, 1, 3]}, "evenly"),
        ({"sources": 2, "amplitude": [1, 2, 3]}, "amplitude must"),
        ({"orientations": [0, 0, 0]}, "is zero"),
    ],
)
def test_bad_sources_are_named(sphere_forward, options, message):
    with pytest.raises(ValueError, match=message):
        simulate_sources(sphere_forward, **options)


@pytest.mark.parametrize(
    "sources, options, message",
    [
        ({"sources": 0}, {}, "Give noise_std"),
        ({"times": [0, 0.001]}, {}, "sampled at 1000 Hz"),
        ({}, {"convention": "nsr"}, "convention must"),
        ({}, {"background": 1}, "background must"),
        ({}, {"n_outliers": 65}, "n_outliers must"),
    ],
)
def test_bad_noise_is_named(sphere_forward, sphere_info, sources, options, message):
    truth = simulate_sources(sphere_forward, **sources)
    with pytest.raises(ValueError, match=message):
        simulate_evoked(truth, sphere_forward, sphere_info, **options)
