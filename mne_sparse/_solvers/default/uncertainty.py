"""From a row's draws to its confidence, its probability map and its error radius."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import chndtr, softmax

from ..types import FloatArray, IntArray
from .candidates import Candidates
from .config import Config
from .observations import Observations
from .parts import Parts

# The 95% radius of a Gaussian in three dimensions, in standard deviations.
_GAUSSIAN_RADIUS = 2.8


def response_probabilities(
    observations: Observations, candidates: Candidates, parts: Parts, config: Config
) -> FloatArray:
    """Return each part's probability of being a response, and no burst of background activity.

    Only its size tells. A response's sources have peak variances about a typical one of their own.
    Unless a test has found a response, all sources of a draw may be bursts.
    """
    if not observations.has_bursts:
        return np.ones(len(parts.draw))
    own = np.flatnonzero(candidates.is_brain(parts.candidate))
    squares, draw = parts.waves[own].astype(float) ** 2, parts.draw[own]
    peak = parts.energies[own] * np.sum(squares**2, axis=1) / (squares.sum(1) ** 2 + 1e-300)
    excess = np.log(np.maximum(peak / config.burst_variance, 1))
    burst = stats.t.pdf(excess, 8, scale=config.burst_spread)
    # From twice a burst's size to 400 times, or to beyond the largest source.
    typical = np.arange(np.log(2), max(excess.max(initial=0) + 1, 6), 0.4)
    response = (1 - config.burst_share) * stats.t.pdf(excess[:, None] - typical, 4, scale=0.8)
    either = config.burst_share * burst[:, None] + response
    log_odds = np.zeros((parts.n_draws, len(typical)))
    np.add.at(log_odds, draw, np.log(either / burst[:, None]))
    none = np.full(parts.n_draws, -np.inf if observations.is_present else np.log(len(typical)))
    weights = softmax(np.column_stack([log_odds, none]), axis=1)
    probabilities = np.zeros(len(parts.draw))
    probabilities[own] = np.vecdot(weights[draw, :-1], response / either)
    return probabilities


def confidence(
    distances: FloatArray, responds: FloatArray, draw: IntArray, parts: Parts, config: Config
) -> tuple[float, float]:
    """Return the probability of a response near a row, and its Monte Carlo error.

    Some parts lie at ``distances`` from the row in the head model, which displaces each by a
    Gaussian error. Chains are independent, so their spread gives the error of their mean.
    """
    variance, draws = config.own_head_error**2 + config.head_error**2, np.zeros(parts.n_draws)
    is_close = distances < config.near + 5 * np.sqrt(variance)
    shifts, which = np.unique(distances[is_close] ** 2 / variance, return_inverse=True)
    is_near = chndtr(config.near**2 / variance, 3, shifts)[which]
    np.maximum.at(draws, draw[is_close], responds[is_close] * is_near)
    chains = draws.reshape(parts.n_chains, -1).mean(1)
    return float(chains.mean()), float(chains.std() / np.sqrt(max(parts.n_chains - 1, 1)))


def spread(
    positions: FloatArray,
    drawn: IntArray,
    reported: int,
    spacing: float,
    size: float,
    config: Config,
) -> tuple[FloatArray, float]:
    """Add the errors of head and grid to the ``drawn`` locations. Return the map and the radius.

    The true source lies anywhere in the cell of its nearest location, and a true patch of this
    ``size`` is no disc.
    """
    distance = cdist(positions[[reported]], positions)[0]
    variance = config.own_head_error**2 + config.head_error**2 + spacing**2 / 16
    variance += (config.outline_error * size) ** 2
    within = np.quantile(distance[drawn], config.radius_quantile)
    radius = np.hypot(within, _GAUSSIAN_RADIUS * np.sqrt(variance))
    centres, counts = np.unique(drawn, return_counts=True)
    near = np.flatnonzero(distance < distance[centres].max() + 4 * np.sqrt(variance))
    exponent = cdist(positions[centres], positions[near], "sqeuclidean") / (-2 * variance)
    kernel = np.exp(np.maximum(exponent, -30), dtype=np.float32)
    probability = np.zeros(len(positions))
    probability[near] = (counts / kernel.sum(1)).astype(np.float32) @ kernel
    return probability / probability.sum(), float(radius)
