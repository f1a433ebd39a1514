"""LAPPS (Bore et al. 2019): equation (21), by the linearised ADMM of equations (15) to (27)."""

from dataclasses import dataclass, replace

import numpy as np

from .kernels.compressed import noise_floor, signal_components
from .kernels.dictionary import (
    Dictionary,
    block_norms,
    chi2_threshold,
    half_threshold,
    lp_penalty,
    select_multiple,
    with_channels,
)
from .kernels.group_lasso import BlockFit, group_lasso
from .kernels.solution import Outcome, Progress, to_solution
from .types import FloatArray, Problem, Solution

#: The start's L1 penalty, as a share of the correlation that noise rarely reaches. It is generous,
#: because ADMM can only delete.
START_SHARE = 0.3


def solve_published(
    problem: Problem,
    *,
    alpha: float | str,
    eta: float | None,
    epsilon: float,
    admm_penalty: float | None,
    steps: tuple[float, float],
    depth: float | None,
    max_iter: int,
    tol: float,
    progress: Progress = iter,
) -> Solution:
    r"""Minimise :math:`\frac1\eta \|AX - Y\|_{1,\varepsilon} + \sum_j \|X_j\|^{1/2}` by ADMM.

    Y is (n_channels, n_columns), and X is (n_locations, n_orient, n_columns).
    :func:`mne_sparse.lapps` describes the options.
    """
    whitened = signal_components(problem)
    sigma = float(np.sqrt(noise_floor(whitened)))
    dictionary, data, seen = in_channels(problem, whitened / sigma, depth)
    n_columns = data.shape[1]
    price = chi2_threshold(dictionary.n_orient * n_columns, dictionary.n_locations)
    smoothing = epsilon * float(np.sqrt(n_columns))
    base = lp_penalty(price, 0.5, smoothing, n_columns) / smoothing if eta is None else eta
    slope = START_SHARE * float(np.sqrt(price / n_columns))
    start = convex_start(dictionary, data, seen, smoothing, slope)
    # One step moves an entry far less than the jump of the threshold, so a zero stays a zero,
    # and the other columns can be left out. That allows longer steps.
    gain = dictionary.columns(start.support)

    def fit(multiple: float) -> Outcome:
        # The default is the loss's largest curvature. More makes the steps needlessly short.
        stiffness = admm_penalty or 1 / (multiple * base * smoothing)
        admm = Admm(gain, data, seen, multiple * base, smoothing, stiffness, steps)
        return admm.run(start.coefs, max_iter, tol, progress)

    def judge(found: Outcome) -> tuple[int, float]:
        residual = data - gain @ found.coefs.reshape(-1, n_columns)
        return int(found.coefs.any(axis=(1, 2)).sum()), 2 * np.linalg.norm(residual, axis=1).sum()

    multiple, outcome = select_multiple(alpha, dictionary, data, fit, judge)
    moments = np.zeros((dictionary.n_locations, dictionary.n_orient, n_columns))
    moments[start.support] = sigma * dictionary.to_moments[start.support] @ outcome.coefs
    return to_solution(
        problem, whitened, moments, outcome, is_robust=True, alpha=multiple, eta=multiple * base
    )


def in_channels(
    problem: Problem, whitened: FloatArray, depth: float | None
) -> tuple[Dictionary, FloatArray, FloatArray]:
    """Return the gain and data with one row per channel, each in its own noise's units.

    Whitening would spread an outlier over all rows. The third result projects on what the
    reference and the projectors have left.
    """

    def build() -> tuple[Dictionary, FloatArray, FloatArray]:
        std = np.where(problem.noise_std > 0, problem.noise_std, problem.noise_std.max())
        back = np.linalg.pinv(problem.whitener * std)
        scaled = replace(problem, whitener=back @ problem.whitener)
        return Dictionary.from_problem(scaled, depth), back, scaled.whitener * std

    dictionary, back, seen = problem.memo(f"lapps channels {depth}", build)
    return dictionary, back @ whitened, seen


def convex_start(
    dictionary: Dictionary, data: FloatArray, seen: FloatArray, smoothing: float, slope: float
) -> BlockFit:
    """Fit with p = 1 and Huber's loss. From zero, the paper's iteration stays at zero."""
    joined = with_channels(dictionary, seen)
    slopes = np.full(joined.n_locations, smoothing)
    slopes[: dictionary.n_locations] *= slope
    fit = group_lasso(joined.atoms, data, slopes, tol=1e-3)
    is_source = fit.support < dictionary.n_locations
    return BlockFit(fit.support[is_source], fit.coefs[is_source])


@dataclass(frozen=True)
class Admm:
    r"""Minimises :math:`\frac1\eta \|AX - Y\|_{1,\varepsilon} + \sum_j \|X_j\|^{1/2}`.

    Attributes
    ----------
    gain, data : ndarray
        :math:`A`, (n_channels, n_blocks * n_orient), and :math:`Y`, (n_channels, n_columns).
    seen : ndarray, shape (n_channels, n_channels)
        The projector that both have passed. What it removes, such as the potential of the
        reference, is free to take any value.
    eta, epsilon, stiffness : float
        The paper's :math:`\eta`, :math:`\varepsilon` and :math:`\lambda`.
    steps : tuple of float
        :math:`r_1 \|A\|^2` and :math:`r_2 / \varepsilon`.
    """

    gain: FloatArray
    data: FloatArray
    seen: FloatArray
    eta: float
    epsilon: float
    stiffness: float
    steps: tuple[float, float]

    def run(self, x: FloatArray, max_iter: int, tol: float, progress: Progress = iter) -> Outcome:
        """Iterate from x, with B its residual and u the multiplier that balances B."""
        history = list[float]()
        if not len(x):
            return Outcome(x, history, True)
        rate = self.steps[0] / np.linalg.norm(self.gain, 2) ** 2
        split: FloatArray = self.gain @ x.reshape(-1, x.shape[2]) - self.data
        dual: FloatArray = -split / self._smoothed(split) / self.eta
        for _ in progress(range(max_iter)):
            previous, (x, split, dual, misfit) = x, self.step(x, split, dual, rate)
            loss = self._smoothed(misfit).sum() / self.eta
            history.append(float(loss + np.sqrt(block_norms(x)).sum()))
            # Both are in the units of the objective's gradient, so short steps cannot pass.
            change = np.linalg.norm(x - previous) / rate + np.linalg.norm(misfit - split)
            if self.stiffness * change <= tol:
                return Outcome(x, history, True)
        return Outcome(x, history, False)

    def step(
        self, x: FloatArray, split: FloatArray, dual: FloatArray, rate: float
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return the next x, B and u, and the residual of that x; ``rate`` is :math:`r_1`."""
        stiffness, weight = self.stiffness, self.stiffness * self.eta
        r2 = self.steps[1] * self.epsilon
        shifted = split + dual / stiffness
        gap = self.gain @ x.reshape(-1, x.shape[2]) - self.data - shifted
        descent = (self.gain.T @ gap).reshape(x.shape)
        x = half_threshold(x - rate * descent, rate / stiffness)  # (20)
        misfit = self.gain @ x.reshape(-1, x.shape[2]) - self.data + shifted - self.seen @ shifted
        pull = split / r2 - split / self._smoothed(split) + weight * (misfit - dual / stiffness)
        split = r2 / (weight * r2 + 1) * pull  # (27)
        return x, split, dual - stiffness * (misfit - split), misfit  # (17)

    def _smoothed(self, residual: FloatArray) -> FloatArray:
        """Return each channel's term of equation (22)."""
        return np.sqrt(np.sum(residual**2, axis=1, keepdims=True) + self.epsilon**2)
