"""What the published methods share: compressed data, a noise level, a threshold, a last fit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from ..kernels.dictionary import Dictionary, block_norms, channel_fields, correlate
from ..kernels.least_squares import whitener_without
from ..types import FloatArray, IntArray, Problem, Solution, Source
from .components import signal_components
from .subsets import Subsets, Support, backward_elimination

_T = TypeVar("_T")

#: Chance that pure noise passes the threshold anywhere in the brain.
FALSE_ALARM_RATE = 0.05
#: Sources in the pilot fit from which the noise level is read.
MAX_PILOT_SOURCES = 10
#: The median fall in misfit is an unsteady measure of the noise, so it is divided by this.
MEDIAN_MARGIN = 2.0
#: The multiples of the automatic penalty among which an information criterion chooses.
ALPHAS = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5)

LOUD_RESIDUAL = (
    "The residual is well above the noise covariance, and the penalty was raised to match. Look "
    "for faulty channels, a wrong nave, or activity that is not sparse."
)
TOO_MANY = "There are too many sources to tell apart. Raise alpha, or shorten the window."
LOUD_CHANNEL = (
    "One channel explains more of the data than any source does, and this method turns a faulty "
    "channel into false sources. Mark it in info['bads'], or use robust_l0 or lapps."
)


def multiple_of(alpha: float | str) -> float:
    """Return the factor on the automatic penalty; 1 for ``"auto"``."""
    return 1.0 if isinstance(alpha, str) else float(alpha)


def chi2_threshold(dof: int, n_candidates: int) -> float:
    """Return the fall in misfit that unit noise rarely gives any of a number of candidates."""
    return float(chdtri(dof, FALSE_ALARM_RATE / n_candidates))


def channel_warning(problem: Problem, data: FloatArray) -> tuple[str, ...]:
    """Return a warning if a single channel stands out from the noise and from every source."""
    by_channel = np.sum((channel_fields(problem.whitener).T @ data) ** 2, axis=1)
    if by_channel.max() < 2 * chi2_threshold(data.shape[1], len(by_channel)):
        return ()
    by_source = block_norms(correlate(Dictionary.from_problem(problem).atoms, data).T) ** 2
    return (LOUD_CHANNEL,) if by_channel.max() > by_source.max() else ()


def noise_level(subsets: Subsets, support: Support) -> float:
    """Return the variance of what a support leaves unexplained, but at least 1.

    A residual that resembles sources counts for more: it is measured also by the fall in misfit
    that the median location would bring.
    """
    (rank, n_columns), width = subsets.data.shape, subsets.dictionary.n_orient
    mean = subsets.misfit(support) / (max(rank - width * len(support), 1) * n_columns)
    typical = np.median(subsets.gains(support)) / chdtri(width * n_columns, 0.5)
    return float(max(mean, typical / MEDIAN_MARGIN, 1.0))


def pilot_noise(subsets: Subsets, price: float) -> float:
    """Add sources greedily; return the noise level after the last one that stands out from it."""
    dictionary = subsets.dictionary
    limit = min(dictionary.rank // (2 * dictionary.n_orient), dictionary.n_locations)
    path: list[Support] = [()]
    while len(path) <= min(limit, MAX_PILOT_SOURCES):
        grown = subsets.grow(path[-1])
        if subsets.misfit(path[-1]) - subsets.misfit(grown) < price:
            break
        path.append(grown)
    for smaller, support in reversed(list(pairwise(path))):
        level = noise_level(subsets, support)
        if subsets.misfit(smaller) - subsets.misfit(support) > price * level:
            return level
    return noise_level(subsets, ())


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
        noise = pilot_noise(Subsets(pilot or dictionary, data), price)
        return cls(problem, dictionary, data / np.sqrt(noise), noise, price)

    @cached_property
    def subsets(self) -> Subsets:
        """Least squares on any support."""
        return Subsets(self.dictionary, self.data)

    def select(
        self,
        alpha: float | str,
        fit: Callable[[float], _T],
        judge: Callable[[_T], tuple[int, float]],
    ) -> tuple[float, _T]:
        """Fit at the multiple that ``alpha`` gives, or at the best by extended AIC or BIC.

        ``judge`` returns a fit's number of sources and its misfit. Each source pays for its
        coefficients and, in the extension, 2 ln N for having been picked among N locations.
        """
        if alpha not in ("aic", "bic"):
            return multiple_of(alpha), fit(multiple_of(alpha))
        size, n_coefs = self.data.size, self.dictionary.n_orient * self.data.shape[1]
        per_coef = 2.0 if alpha == "aic" else np.log(size)
        per_source = per_coef * n_coefs + 2 * np.log(self.dictionary.n_locations)

        def criterion(candidate: tuple[float, _T]) -> float:
            count, misfit = judge(candidate[1])
            # -2 log likelihood, for a noise variance that is unknown but at least 1.
            deviance = misfit if misfit <= size else size * (1 + np.log(misfit / size))
            return float(deviance + per_source * count)

        return min(((multiple, fit(multiple)) for multiple in ALPHAS), key=criterion)

    def refit(
        self,
        support: Iterable[int],
        converged: bool,
        *,
        outliers: IntArray | None = None,
        shrinkage: FloatArray | None = None,
        **settings: Any,
    ) -> Solution:
        """Fit time courses to every sample on a support, and rank the sources.

        Parameters
        ----------
        support : iterable of int
            The active locations, ascending.
        converged : bool
            Whether the search converged.
        outliers : ndarray of int | None
            Channels to leave out. None if the method does not look for any.
        shrinkage : ndarray | None
            A ridge for each location. None leaves only the weak prior of the dictionary.
        **settings
            What the method chose.
        """
        problem, width = self.problem, self.dictionary.n_orient
        active = np.array(list(support), int)
        components = self.data * np.sqrt(self.noise)
        warnings = channel_warning(problem, components) if outliers is None else ()
        outliers = np.zeros(0, int) if outliers is None else outliers
        whitener = whitener_without(problem.whitener, outliers)
        data, to_moments = whitener @ problem.sensor_data, self.dictionary.to_moments[active]
        gain = whitener @ problem.sensor_gain[:, problem.columns(active)]
        gain = gain @ block_diag(np.zeros((0, 0)), *to_moments)
        if shrinkage is None:
            ridge = self.dictionary.ridge(active, np.sum(data**2, axis=0).max() / self.noise)
        else:
            ridge = np.diag(np.repeat(shrinkage, width))
        gram = gain.T @ gain + ridge
        inverse = np.linalg.solve(gram, gain.T @ whitener)
        operator = to_moments @ inverse.reshape(-1, width, whitener.shape[1])
        residual = data - gain @ (inverse @ problem.sensor_data)
        # The best source is dropped last, even if a neighbour shares its work.
        dropped = [active[i] for i, _ in backward_elimination(gram, gain.T @ data, len(active))]
        if shrinkage is None and len(active) >= max(self.subsets.max_size, 3):
            warnings += (TOO_MANY,)
        return Solution(
            active=active,
            moments=operator @ problem.sensor_data,
            converged=converged,
            sources=tuple(Source(int(i), np.array([i])) for i in reversed(dropped)),
            outliers=outliers,
            operator=operator.reshape(-1, whitener.shape[1]),
            settings={"n_components": self.data.shape[1], "noise_scale": self.noise, **settings},
            notes=(LOUD_RESIDUAL,) if min(self.noise, np.mean(residual**2)) > 2 else (),
            warnings=warnings,
        )
