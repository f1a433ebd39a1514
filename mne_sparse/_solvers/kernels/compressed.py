"""A window of data reduced to a few columns of unit noise, and the level of that noise."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import chdtri

from ..types import FloatArray, Problem
from .dictionary import Dictionary, block_norms, channel_fields, correlate
from .subsets import Subsets, Support
from .temporal import temporal_modes
from .thresholds import chi2_threshold

#: A component is signal if its power is this many times the largest that noise usually gives.
MARGIN = 1.1
#: Sources in the pilot fit from which the noise level is read.
MAX_PILOT_SOURCES = 10
#: The median fall in misfit is an unsteady measure of the noise, so it is divided by this.
MEDIAN_MARGIN = 2.0
#: Noise more than 80 dB below the data is lost in the rounding of a lead field, or of its square.
LEAST_NOISE = 1e-8
#: A head model's fields are wrong by up to this share of their norm.
FIELD_ERROR = 0.3

LOUD_CHANNEL = (
    "One channel explains more of the data than any source does, and this method turns a bad "
    "channel into false sources. Mark it in info['bads'], or use robust_l0 or lapps."
)


@dataclass(frozen=True)
class CompressedProblem:
    """A problem in the form that the refined methods and the sparse baselines solve.

    Attributes
    ----------
    problem : Problem
        The original.
    dictionary : Dictionary
        Its normalised gain.
    data : ndarray, shape (rank, n_components)
        The :func:`signal_components`, divided by the root of ``noise``.
    noise : float
        The variance of the given noise, 1, plus that of the head model's error, from
        :func:`pilot_noise`.
    price : float
        :math:`\\tau^2`, the fall in misfit that a source must bring.
    """

    problem: Problem
    dictionary: Dictionary
    data: FloatArray
    noise: float
    price: float

    @classmethod
    def prepare(cls, problem: Problem, dictionary: Dictionary) -> "CompressedProblem":
        """Compress and scale a problem, whose candidates are the blocks of a dictionary."""
        data = signal_components(problem)
        price = chi2_threshold(dictionary.n_orient * data.shape[1], dictionary.n_locations)
        noise = max(pilot_noise(Subsets(dictionary, data), price), noise_floor(data))
        return cls(problem, dictionary, data / np.sqrt(noise), noise, price)

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, for the user."""
        return {"n_components": self.data.shape[1], "noise_scale": self.noise}

    @cached_property
    def subsets(self) -> Subsets:
        """Least squares on any support."""
        return Subsets(self.dictionary, self.data)


def signal_components(problem: Problem) -> FloatArray:
    """Return the leading temporal components of the whitened data, at least one.

    A singular vector collects more noise the weaker its signal, so each is scaled back to unit
    noise by the spiked covariance model.

    Returns
    -------
    components : ndarray, shape (rank, n_components)
        Whitened fields, strongest first.
    """
    data = problem.data
    if data.shape[1] == 1:
        return data
    fields, values, count, n_modes = _decompose(temporal_modes(problem, data))
    rank, spare, values = len(data), n_modes - 1, values[: max(count, 1)]
    excess = np.maximum(values**2, _edge(rank, n_modes)) - rank - spare
    signal = (excess + np.sqrt(excess**2 - 4 * rank * spare)) / 2
    return fields[:, : len(values)] * values / (1 + spare / signal)


def _edge(rank: int, n_modes: int) -> float:
    """Return the largest squared singular value to expect of unit noise."""
    return float(np.sqrt(rank) + np.sqrt(n_modes)) ** 2


def _decompose(modes: FloatArray) -> tuple[FloatArray, FloatArray, int, int]:
    """Return the left singular vectors and values, how many are signal, and the number of modes."""
    if not modes.size:
        modes = np.zeros((len(modes), 1))
    fields, values, _ = np.linalg.svd(modes, full_matrices=False)
    count = min(np.sum(values**2 > MARGIN * _edge(*modes.shape)), max(len(modes) // 4, 1))
    return fields, values, int(count), modes.shape[1]


def noise_floor(data: FloatArray) -> float:
    """Return the least noise variance to assume for whitened data."""
    return max(LEAST_NOISE * float(np.mean(data**2)), 1.0)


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
    mean = subsets.misfit(support) / (max(rank - subsets.n_free * len(support), 1) * n_columns)
    typical = np.median(subsets.gains(support)) / chdtri(width * n_columns, 0.5)
    return float(max(mean, typical / MEDIAN_MARGIN, 1.0))


def pilot_noise(subsets: Subsets, price: float) -> float:
    """Add sources greedily; return the noise level after the last one that stands out from it.

    Only :data:`FIELD_ERROR` of their fields can be the head model's error. Any more misfit is
    activity that they have missed, and counted as noise it would silence the method.
    """
    limit = min(len(subsets.data) // (2 * subsets.n_free), subsets.max_size, MAX_PILOT_SOURCES)
    path: list[Support] = [()]
    while len(path) <= limit:
        grown = subsets.grow(path[-1])
        if subsets.misfit(path[-1]) - subsets.misfit(grown) < price:
            break
        path.append(grown)
    most = 1 + FIELD_ERROR**2 * (subsets.energy - subsets.misfit(path[-1])) / subsets.data.size
    for smaller, support in reversed(list(pairwise(path))):
        level = min(noise_level(subsets, support), most)
        if subsets.misfit(smaller) - subsets.misfit(support) > price * level:
            return level
    return 1.0
