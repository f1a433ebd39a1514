"""What the published methods share: compressed data, a noise level, a threshold, a last fit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from .completion import whitener_without
from .dictionary import Dictionary
from .subsets import Subsets, Support
from .temporal import temporal_modes
from .types import FloatArray, IntArray, Problem, Solution

#: Chance that pure noise passes the threshold anywhere in the brain.
FALSE_ALARM_RATE = 0.05
#: Sources in the pilot fit from which the noise level is read.
MAX_PILOT_SOURCES = 10
#: The multiples of the automatic penalty among which an information criterion chooses.
ALPHAS = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5)


def signal_components(problem: Problem) -> FloatArray:
    """Compress a window to the temporal components that stand above the noise.

    At least one is kept. A singular vector collects more noise the weaker its signal, so each is
    scaled back to unit noise by the spiked covariance model.

    Returns
    -------
    components : ndarray, shape (rank, n_components)
        Whitened fields, strongest first.
    """
    modes = problem.data @ temporal_modes(problem)
    rank, spare = len(modes), modes.shape[1] - 1
    if not spare:
        return modes
    fields, values, _ = np.linalg.svd(modes, full_matrices=False)
    edge = (np.sqrt(rank) + np.sqrt(spare + 1)) ** 2
    count = int(np.clip(np.sum(values**2 > 1.1 * edge), 1, max(rank // 4, 1)))
    excess = np.maximum(values[:count] ** 2, edge) - rank - spare
    signal = (excess + np.sqrt(excess**2 - 4 * rank * spare)) / 2
    return fields[:, :count] * values[:count] / (1 + spare / signal)


def chi2_threshold(dof: int, n_candidates: int) -> float:
    """Return the fall in misfit that unit noise rarely gives any of a number of candidates."""
    return float(chdtri(dof, FALSE_ALARM_RATE / n_candidates))


def deviance(misfit: float, size: int) -> float:
    """Return -2 log likelihood of a residual whose variance is unknown but at least 1."""
    return misfit if misfit <= size else size * (1 + float(np.log(misfit / size)))


def noise_level(subsets: Subsets, support: Support) -> float:
    """Return the variance of what a support leaves unexplained, but at least 1."""
    rank, n_columns = subsets.data.shape
    dof = max(rank - subsets.dictionary.n_orient * len(support), 1) * n_columns
    return max(subsets.misfit(support) / dof, 1.0)


def pilot_fit(subsets: Subsets, price: float) -> Support:
    """Add sources greedily, and keep the number that is best if the noise level is unknown."""
    dictionary = subsets.dictionary
    limit = min(dictionary.rank // (2 * dictionary.n_orient), dictionary.n_locations)
    path: list[Support] = [()]
    while len(path) <= min(limit, MAX_PILOT_SOURCES):
        grown = subsets.grow(path[-1])
        if subsets.misfit(path[-1]) - subsets.misfit(grown) < price:
            break
        path.append(grown)
    return min(path, key=lambda s: deviance(subsets.misfit(s), subsets.data.size) + price * len(s))


@dataclass(frozen=True)
class Task:
    """A problem in the form that the published methods solve.

    Attributes
    ----------
    problem : Problem
        The original.
    dictionary : Dictionary
        Its normalised gain.
    data : ndarray, shape (rank, n_components)
        The :func:`signal_components`, divided by the root of ``noise``.
    noise : float
        Variance of the residual of a pilot fit, at least 1. It is larger when the covariance
        understates the noise, or when the signal is so strong that head-model error shows.
    price : float
        :math:`\\tau^2`, the fall in misfit that a source must bring.
    """

    problem: Problem
    dictionary: Dictionary
    data: FloatArray
    noise: float
    price: float

    @classmethod
    def prepare(
        cls, problem: Problem, depth: float | None = 1.0, pilot: Dictionary | None = None
    ) -> "Task":
        """Compress and scale a problem; ``pilot`` replaces the gain in the pilot fit."""
        dictionary = Dictionary.from_problem(problem, depth)
        data = signal_components(problem)
        price = chi2_threshold(dictionary.n_orient * data.shape[1], dictionary.n_locations)
        subsets = Subsets(pilot or dictionary, data)
        noise = noise_level(subsets, pilot_fit(subsets, price))
        return cls(problem, dictionary, data / np.sqrt(noise), noise, price)

    @cached_property
    def subsets(self) -> Subsets:
        """Least squares on any support."""
        return Subsets(self.dictionary, self.data)

    def select(self, criterion: str, fit: Callable[[float], tuple[Iterable[int], float]]) -> float:
        """Choose among ``ALPHAS`` by the extended ``"aic"`` or ``"bic"``.

        ``fit`` maps alpha to a support and its -2 log likelihood. Each source pays for its
        coefficients and, in the extension, 2 ln N for having been picked among N locations.
        """
        per_coef = 2.0 if criterion == "aic" else np.log(self.data.size)
        n_coefs = self.dictionary.n_orient * self.data.shape[1]
        per_source = per_coef * n_coefs + 2 * np.log(self.dictionary.n_locations)

        def score(alpha: float) -> float:
            support, misfit = fit(alpha)
            return misfit + per_source * len(list(support))

        return min(ALPHAS, key=score)

    def refit(
        self,
        support: Iterable[int],
        converged: bool,
        *,
        outliers: IntArray | None = None,
        **settings: Any,
    ) -> Solution:
        """Fit time courses on a support, without the penalty's shrinkage or any faulty channel."""
        active = np.array(sorted(support), int)
        outliers = np.zeros(0, int) if outliers is None else outliers
        whitener = whitener_without(self.problem.whitener, outliers)
        gain = whitener @ self.problem.sensor_gain[:, self.problem.columns(active)]
        gain = gain @ block_diag(np.zeros((0, 0)), *self.dictionary.to_moments[active])
        power = np.sum((whitener @ self.problem.sensor_data) ** 2, axis=0).max() / self.noise
        ridge = self.dictionary.ridge(active, power)
        inverse = np.linalg.solve(gain.T @ gain + ridge, gain.T @ whitener)
        return self.solution(active, inverse, converged, outliers=outliers, **settings)

    def solution(
        self,
        active: IntArray,
        inverse: FloatArray,
        converged: bool,
        *,
        outliers: IntArray | None = None,
        **settings: Any,
    ) -> Solution:
        """Build the answer from a map of sensor data to the active blocks' coefficients."""
        n_channels, width = inverse.shape[1], self.dictionary.n_orient
        operator = self.dictionary.to_moments[active] @ inverse.reshape(-1, width, n_channels)
        return Solution(
            active=active,
            moments=operator @ self.problem.sensor_data,
            converged=converged,
            outliers=np.zeros(0, int) if outliers is None else outliers,
            operator=operator.reshape(-1, n_channels),
            settings={"n_components": self.data.shape[1], "noise_factor": self.noise, **settings},
        )
