"""Zone SBL as in Saha et al.: summed Cartesian gains, and one variance for each column."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ..kernels.components import signal_components
from ..kernels.dictionary import block_norms
from ..kernels.noise_level import channel_warning, noise_floor
from ..kernels.thresholds import chi2_threshold, multiple_of
from ..kernels.zone_bases import ZoneBases, volume_warning
from ..types import FloatArray, IntArray, Problem, Solution
from .outcome import ONLY_NOISE, Outcome, Progress, record, stands_out, window_notes


def solve(
    problem: Problem,
    *,
    zones: IntArray,
    alpha: float | str,
    threshold: float,
    max_iter: int,
    tol: float,
    progress: Progress = iter,
) -> Solution:
    """Solve a problem; :func:`mne_sparse.zone_sbl` describes the options."""
    bases, data = ZoneBases.of(problem, zones, "cartesian", 3), signal_components(problem)
    gain = bases.fields.transpose(0, 2, 1).reshape(len(data), -1)
    # A column gets a variance if its squared correlation with the data exceeds this.
    noise = multiple_of(alpha) * chi2_threshold(data.shape[1], gain.shape[1]) / data.shape[1]
    noise *= noise_floor(data)
    outcome, inverse = learn(gain, data, noise, max_iter, tol, progress)
    shape = (len(bases.members), problem.n_orient, -1)
    sizes = block_norms(outcome.coefs.reshape(shape)) * [x[0, 0] for x in bases.patterns]
    order = np.argsort(-sizes)
    order = order[(sizes[order] >= threshold * sizes.max()) & (sizes[order] > 0)]
    warnings = channel_warning(problem, data) + volume_warning(problem, zones)
    if len(order) and not stands_out(problem, data):
        warnings += (ONLY_NOISE,)
    return replace(
        bases.solution(problem, order, (inverse @ problem.whitener).reshape(shape)[order]),
        converged=outcome.converged,
        settings={"noise_scale": noise, **record(outcome, data)},
        notes=window_notes(problem, data),
        warnings=warnings,
    )


def learn(
    gain: FloatArray,
    data: FloatArray,
    noise: float,
    max_iter: int,
    tol: float,
    progress: Progress = iter,
) -> tuple[Outcome, FloatArray]:
    r"""Run the EM updates of Wipf and Rao 2004, from equal variances.

    With :math:`C = \sigma^2 I + K \Gamma K^T`, the posterior mean is :math:`\mu = \Gamma K^T C^{-1}
    Y`, and :math:`\gamma_i \leftarrow \mu_i^2 + \gamma_i - \gamma_i^2 k_i^T C^{-1} k_i`. The
    objective is -2 log marginal likelihood. The second result maps Y to :math:`\mu`.
    """
    (rank, n_columns), history, converged = data.shape, [], False
    variances = np.full(gain.shape[1], np.sum(data**2) / n_columns / np.sum(gain**2))
    means = np.zeros((gain.shape[1], n_columns))
    for _ in progress(range(max_iter)):
        scaled, used = gain * np.sqrt(variances), variances
        root = np.linalg.cholesky(scaled @ scaled.T + noise * np.eye(rank))
        fields, seen = (solve_triangular(root, x, lower=True) for x in (gain, data))
        history.append(float(2 * n_columns * np.log(root.diagonal()).sum() + np.sum(seen**2)))
        previous, means = means, variances[:, None] * (fields.T @ seen)
        if converged := bool(np.linalg.norm(means - previous) <= tol * np.linalg.norm(means)):
            break
        left = np.maximum(1 - variances * np.sum(fields**2, axis=0), 0)
        variances = np.mean(means**2, axis=1) + variances * left
    inverse = used[:, None] * solve_triangular(root, fields, lower=True, trans="T").T
    return Outcome(means[:, None], history, converged), inverse
