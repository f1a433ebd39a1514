"""The closed forms of the default method, against brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

from mne_sparse._solvers.kernels.temporal import temporal_modes
from mne_sparse._solvers.robust import algebra, uncertainty
from mne_sparse._solvers.robust.noise import _leading_noise
from mne_sparse._solvers.robust.scan import (
    Blocks,
    Context,
    Scan,
    channel_evidence,
    waveform_evidence,
)
from mne_sparse._solvers.types import Problem


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("n_rows", [1, 2, 7])
def test_small_matrix_algebra(d, n_rows):
    x = np.random.default_rng(0).standard_normal((n_rows, d, 1200))
    b = algebra.gram(x)
    stacked = np.einsum("kin,kjn->nij", x, x)
    assert_allclose(b.transpose(2, 0, 1), stacked)
    values, vectors = np.linalg.eigh(stacked)
    top = algebra.top_eigenvalue(b)
    assert_allclose(top, values[:, -1], rtol=1e-6)
    assert_allclose(np.abs(np.sum(algebra.top_eigenvector(b, top).T * vectors[:, :, -1], 1)), 1)
    root, log_volume = algebra.inverse_root(b + algebra.identity(b))
    assert_allclose(
        root.transpose(2, 0, 1), np.linalg.inv(np.linalg.cholesky(stacked + np.eye(d))), atol=1e-12
    )
    assert_allclose(2 * log_volume, np.log1p(values).sum(1), atol=1e-12)


@pytest.mark.parametrize("d", [1, 3])
def test_one_sample_evidence_is_the_gaussian_likelihood_ratio(d):
    rng = np.random.default_rng(1)
    gain, others, z = (rng.standard_normal(shape) for shape in [(9, d, 5), (9, 2), (9, 1)])
    cov = np.eye(9) + others @ others.T
    scan = Scan(Blocks(gain), Context.given(others, 3 * z, 1))
    for i, block in enumerate(gain.transpose(2, 0, 1)):
        full = cov + block @ block.T
        ratio = stats.multivariate_normal(cov=full).logpdf(3 * z.T) - stats.multivariate_normal(
            cov=cov
        ).logpdf(3 * z.T)
        assert scan.evidence[i] == pytest.approx(ratio)
        assert_allclose(
            np.outer(scan.moments[:, i], scan.waveform(i)), block.T @ np.linalg.solve(full, 3 * z)
        )


@pytest.mark.parametrize("dof", [2, 5, 14])
def test_waveform_evidence_is_the_integral_over_the_sphere(dof):
    power = np.array([40.0, 80, 400])
    exact = np.log(special.hyp1f1(0.5, dof / 2, power / 2))
    assert_allclose(waveform_evidence(power, dof), exact, atol=0.3)


def test_the_hint_of_the_normals_is_a_density():
    """Averaged over directions it adds nothing, so it cannot raise the false alarms."""
    rng = np.random.default_rng(2)
    gain = 1e3 * np.linalg.qr(rng.standard_normal((20_000, 3, 3)))[0].transpose(1, 2, 0)
    scatter = np.broadcast_to(np.diag([0.05, 0.15, 0.8])[:, :, None], gain.shape)
    scan = Scan(Blocks(gain, scatter), Context.given(np.zeros((3, 0)), np.full((3, 1), 300.0), 1))
    bonus = np.exp(scan.evidence - scan.free_evidence)
    assert bonus.mean() == pytest.approx(1, abs=0.03)
    assert bonus.max() > 4


def test_channel_evidence_is_the_best_extra_variance():
    rng = np.random.default_rng(3)
    patterns, others, z = (rng.standard_normal(shape) for shape in [(8, 3), (8, 1), (8, 6)])
    z += np.outer(patterns[:, 1], rng.standard_normal(6))
    cov = np.eye(8) + others @ others.T

    def likelihood(variance):
        extra = variance * np.outer(patterns[:, 1], patterns[:, 1])
        return stats.multivariate_normal(cov=cov + extra).logpdf(z.T).sum()

    best = max(map(likelihood, np.geomspace(0.01, 100, 300))) - likelihood(0)
    assert channel_evidence(patterns, Context.given(others, z, 6))[0][1] == pytest.approx(
        best, 1e-3
    )


@pytest.mark.parametrize(("n_rows", "dof"), [(60, 200), (200, 50)])
def test_leading_noise_matches_random_matrices(n_rows, dof):
    noise = np.random.default_rng(4).standard_normal((10, n_rows, dof))
    leading = np.linalg.svd(noise, compute_uv=False)[:, :16] ** 2 / n_rows
    assert _leading_noise(n_rows, dof, 16) == pytest.approx(leading.mean(), 0.03)


@pytest.mark.parametrize("sfreq", [250, 1000])
def test_temporal_modes_count_the_band_not_the_samples(sfreq):
    rng = np.random.default_rng(5)
    noise = signal.sosfiltfilt(
        signal.butter(8, 30, fs=sfreq, output="sos"), rng.standard_normal((80, 3 * sfreq))
    )
    noise = noise[:, sfreq : 2 * sfreq] / noise.std()
    eye = np.eye(80)
    problem = Problem(
        rng.standard_normal((80, 200)),
        noise,
        eye,
        np.ones(80),
        eye,
        np.zeros(80, bool),
        1,
        np.zeros((200, 3)),
    )
    reduced = temporal_modes(problem, noise)
    assert 55 < reduced.shape[1] < 72  # 2 x 30 Hz x 1 s
    assert reduced[:, :50].var() == pytest.approx(1, abs=0.15)


def test_head_error_gives_the_radius_of_a_gaussian():
    grid = np.mgrid[-20:21, -20:21, -20:21].reshape(3, -1).T * 0.002
    centre = len(grid) // 2
    probability, radius = uncertainty.spread(grid, np.array([centre]), np.ones(1), centre, 0.008)
    assert radius == pytest.approx(0.008 * stats.chi(3).ppf(0.95), 0.03)
    assert probability.sum() == pytest.approx(1)
    assert probability[np.linalg.norm(grid, axis=1) < radius].sum() == pytest.approx(
        0.95, abs=0.015
    )
