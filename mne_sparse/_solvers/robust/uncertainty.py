"""From a scan's evidence to a position, a probability map and an error radius."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..types import FloatArray, IntArray

# Head-model error is not independent from channel to channel, so the scan is too sure by this.
TEMPERATURE = 2.0
# Metres per axis by which even the subject's own head model displaces a source.
_OWN_HEAD_ERROR = 0.002
# One source in so many is much farther off than its scan allows: it stands for two, say.
_WILD_SHARE, _WILD_ERROR = 0.03, 0.012
_COVERAGE = 0.95
_MOST_CENTRES = 400


def posterior(evidence: FloatArray) -> FloatArray:
    """Return the probability of each candidate."""
    weight = np.exp((evidence - evidence.max()) / TEMPERATURE)
    return weight / weight.sum()


def median_candidate(positions: FloatArray, weight: FloatArray) -> int:
    """Return the likely candidate with the least expected distance to the source."""
    likely = np.argsort(-weight, kind="stable")[:_MOST_CENTRES]
    likely = likely[weight[likely] > 1e-3 * weight.max()]
    choices = likely[weight[likely] > _LIKELY * weight.max()]
    return int(choices[(cdist(positions[choices], positions[likely]) @ weight[likely]).argmin()])


_LIKELY = 0.1


def spread(
    positions: FloatArray,
    candidates: IntArray,
    weight: FloatArray,
    reported: int,
    head_error: float,
) -> tuple[FloatArray, float]:
    """Blur a posterior by the errors of head and grid. Return the map and the 95% radius."""
    centre = positions[reported]
    distance = np.linalg.norm(positions - centre, axis=1)
    # The true source lies anywhere in the cell of its nearest location.
    spacing = np.sort(distance)[1:7].mean() if len(positions) > 6 else 0.0
    variance = _OWN_HEAD_ERROR**2 + head_error**2 + min(spacing, 0.02) ** 2 / 12
    chosen, weight = _thinned(weight)
    sources = positions[candidates[chosen]]
    reach = 4 * np.sqrt(variance)
    near = np.flatnonzero(KDTree(sources).query(positions, distance_upper_bound=reach)[0] < reach)
    kernel = np.exp(cdist(sources, positions[near], "sqeuclidean") / (-2 * variance))
    probability = np.zeros(len(positions))
    probability[near] = (weight / kernel.sum(1)) @ kernel
    wild = np.exp(
        distance**2
        / (-2 * (_WILD_ERROR**2 + variance + weight @ distance[candidates[chosen]] ** 2))
    )
    probability = (1 - _WILD_SHARE) * probability + _WILD_SHARE * wild / wild.sum()
    order = np.argsort(distance)
    radius = distance[order[np.searchsorted(np.cumsum(probability[order]), _COVERAGE)]]
    return probability, float(np.sqrt(radius**2 + _CELL * min(spacing, 0.02) ** 2))


_CELL = 0.5


def _thinned(weight: FloatArray) -> tuple[IntArray, FloatArray]:
    """Stand in for a diffuse posterior by a few hundred candidates, by systematic resampling."""
    chosen = np.flatnonzero(weight > 1e-4 * weight.max())
    if len(chosen) <= _MOST_CENTRES:
        return chosen, weight[chosen] / weight[chosen].sum()
    quantiles = (np.arange(_MOST_CENTRES) + 0.5) / _MOST_CENTRES
    chosen, counts = np.unique(np.searchsorted(np.cumsum(weight), quantiles), return_counts=True)
    return chosen, counts / _MOST_CENTRES
