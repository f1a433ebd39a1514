"""Smoothed L0 (Xu et al. 2009): a Butterworth response in place of the count of sources."""

from dataclasses import dataclass, replace

import numpy as np

from .kernels.compressed import noise_floor, signal_components
from .kernels.dictionary import Dictionary, block_norms, butterworth, multiple_of, weighted_gram
from .kernels.smoothness import printed_loreta
from .kernels.solution import Outcome, Progress, to_solution
from .types import FloatArray, Problem, Solution

#: The first damping, and its factors after a step that fails and after one that succeeds.
DAMPING, RAISE, LOWER = 1e-2, 4.0, 1 / 3
#: With more damping than this a step is lost in rounding, and with less it is undamped.
MAX_DAMPING, MIN_DAMPING = 1e12, 1e-12
#: Data with less than this much more power than the noise, 40 dB, are far from the paper's.
CLEAN_POWER = 1e4

NOISY = (
    "Smoothed L0 was published for data without noise. With noise, as here, its sources are often "
    'false. Compare with variant="refined".'
)


def solve_published(
    problem: Problem,
    *,
    alpha: float | str,
    penalty: float | None,
    order: int,
    cutoff: float,
    depth: float | None,
    max_iter: int,
    tol: float,
    progress: Progress = iter,
) -> Solution:
    r"""Minimise :math:`\|Y - AX\| + \lambda \sum_j G(\|X_j\| / x_0)`, from the printed LORETA.

    Y is (rank, n_columns), and X is (n_locations, n_orient, n_columns).
    :func:`mne_sparse.smoothed_l0` describes the options.
    """
    dictionary, data = Dictionary.from_problem(problem, depth), signal_components(problem)
    sigma = float(np.sqrt(noise_floor(data)))
    penalty = multiple_of(alpha) * sigma if penalty is None else penalty
    start = np.linalg.solve(dictionary.to_moments, printed_loreta(problem, data))
    # The damping has units, so everything is measured in the size of the data.
    unit = float(np.sqrt(np.mean(data**2))) or 1.0
    gain = dictionary.atoms.mT.reshape(dictionary.rank, -1)
    objective = Objective(gain, data / unit, penalty / unit, order)
    found = objective.minimise(start / unit, cutoff, max_iter, tol, progress)
    outcome = Outcome(unit * found.coefs, [unit * x for x in found.objective], found.converged)
    sizes = block_norms(outcome.coefs)
    counted = outcome.coefs * (sizes > cutoff * sizes.max())[:, None, None]
    solution = to_solution(problem, data, dictionary.to_moments @ counted, outcome, penalty=penalty)
    is_noisy = len(solution.active) > 0 and bool(np.mean(data**2) < CLEAN_POWER)
    return replace(solution, warnings=solution.warnings + (NOISY,) * is_noisy)


@dataclass(frozen=True)
class Objective:
    r""":math:`\|Y - AX\| + \lambda \sum_j G(\|X_j\| / x_0)`, for X of shape (N, n_orient, k)."""

    gain: FloatArray
    data: FloatArray
    penalty: float
    order: int

    def residual(self, x: FloatArray) -> FloatArray:
        """Return :math:`Y - AX`, a column at a time, which is faster for so few."""
        columns = np.ascontiguousarray(x.reshape(-1, x.shape[2]).T)
        return self.data - np.column_stack([self.gain @ column for column in columns])

    def misfit(self, x: FloatArray) -> float:
        """Return the objective's first term."""
        return float(np.linalg.norm(self.residual(x)))

    def price(self, x: FloatArray, x0: float) -> float:
        """Return the objective's second term."""
        return float(self.penalty * butterworth(block_norms(x) / x0, self.order).sum())

    def step(
        self, x: FloatArray, misfit: float, x0: float, damping: float, tol: float
    ) -> FloatArray:
        """Return the point after one damped step.

        The norm and G are each replaced by the centred parabola that has their present slope. An
        entry is damped in inverse proportion to its size: small ones cost nothing, and with equal
        damping they grow into huge sources that cancel. Woodbury's identity leaves a system of the
        data's size.
        """
        sizes = np.maximum(block_norms(x), 1e-30 * x0)
        count = butterworth(sizes / x0, self.order)
        slope = 2 * self.order * self.penalty * count * (1 - count) / sizes**2
        hold = damping * sizes.max() / sizes
        reach = 1 / (slope + hold)[:, None, None]
        # An exact fit is a corner of the norm. It is rounded off, at the cost of one source.
        system = weighted_gram(self.gain, reach.repeat(x.shape[1]), max(misfit, self.penalty), tol)
        shrunk = reach * hold[:, None, None] * x
        dual = np.linalg.solve(system, self.residual(shrunk))
        return shrunk + reach * (self.gain.T @ dual).reshape(x.shape)

    def minimise(
        self, x: FloatArray, cutoff: float, max_iter: int, tol: float, progress: Progress = iter
    ) -> Outcome:
        """Run Levenberg-Marquardt, renewing the cut-off before each step."""
        damping, history, misfit = DAMPING, list[float](), self.misfit(x)
        if not x.any():
            return Outcome(x, history, True)
        for _ in progress(range(max_iter)):
            x0 = cutoff * block_norms(x).max()
            value = misfit + self.price(x, x0)
            while True:
                left = self.misfit(trial := self.step(x, misfit, x0, damping, tol))
                if (lower := left + self.price(trial, x0)) < value:
                    break
                damping *= RAISE
                if damping > MAX_DAMPING:
                    return Outcome(x, [*history, value], True)
            history.append(lower)
            if np.linalg.norm(trial - x) <= tol * np.linalg.norm(x):
                return Outcome(trial, history, True)
            x, misfit, damping = trial, left, max(LOWER * damping, MIN_DAMPING)
        return Outcome(x, history, False)
