"""From a row's draws to its probability map and its error radius."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chndtr

from ..types import FloatArray, IntArray
from .config import Config

# The 95% radius of a Gaussian in three dimensions, in standard deviations.
_GAUSSIAN_RADIUS = 2.8


def confidence(
    distances: FloatArray, draw: IntArray, responds: FloatArray, n_chains: int, config: Config
) -> tuple[float, float]:
    """Return the probability of a source near a row, and its Monte Carlo error.

    Some parts lie at ``distances`` from the row in the head model, which displaces each by a
    Gaussian error. ``responds`` is each draw's probability of holding a response at all. Chains
    are independent, so their spread gives the error of their mean.
    """
    nearest = np.ones(len(responds))
    np.minimum.at(nearest, draw, distances)
    variance = config.own_head_error**2 + config.head_error**2
    shifts = np.minimum(nearest, config.near + 10 * np.sqrt(variance)) ** 2 / variance
    is_near = chndtr(config.near**2 / variance, 3, shifts)
    chains = (responds * is_near).reshape(n_chains, -1).mean(1)
    return float(chains.mean()), float(chains.std() / np.sqrt(max(n_chains - 1, 1)))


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
