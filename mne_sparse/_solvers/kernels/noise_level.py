"""How much louder than the covariance the residual is, and whether one channel is the cause."""

from itertools import pairwise

import numpy as np
from scipy.special import chdtri

from ..types import FloatArray, Problem
from .dictionary import Dictionary, block_norms, channel_fields, correlate
from .subsets import Subsets, Support
from .thresholds import chi2_threshold

#: Sources in the pilot fit from which the noise level is read.
MAX_PILOT_SOURCES = 10
#: The median fall in misfit is an unsteady measure of the noise, so it is divided by this.
MEDIAN_MARGIN = 2.0
#: Noise more than 80 dB below the data is lost in the rounding of a lead field, or of its square.
LEAST_NOISE = 1e-8

LOUD_CHANNEL = (
    "One channel explains more of the data than any source does, and this method turns a faulty "
    "channel into false sources. Mark it in info['bads'], or use robust_l0 or lapps."
)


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
