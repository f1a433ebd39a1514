"""Permutation tests of a linear model over subjects, whose noise may differ.

The statistic is a coefficient's square over its sandwich (HC2) variance, which for two groups is
Welch's t squared. Its null distribution is taken twice from the residuals of the model without the
term: by permuting them, which is exact if the subjects are alike, and by flipping their signs,
which keeps each subject's noise in its own group. The larger p-value counts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import factorial, prod

import numpy as np
from scipy import stats

from .._solvers.kernels.resampling import p_value, resample, sign_patterns
from .._solvers.types import FloatArray, IntArray

N_PERMUTATIONS = 2000
#: The p-value below which a sample joins a cluster.
CLUSTER_LEVEL = 0.05
# Numbers in one batch of permutations.
_BATCH = 2_000_000


@dataclass(frozen=True)
class Cluster:
    """Consecutive samples of one source."""

    source: int
    samples: slice
    estimate: float  # The mean coefficient; NaN if the term has several.
    p_value: float


def _arrangements(design: FloatArray) -> IntArray:
    """Return orders of the design's rows, the given one first: all that differ, if they are few."""
    n, kinds = len(design), np.unique(design.round(12), axis=0, return_inverse=True)[1].ravel()
    groups = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
    if factorial(n) // prod(factorial(len(own)) for own in groups) > N_PERMUTATIONS:
        orders = np.random.default_rng(0).permuted(
            np.tile(np.arange(n), (N_PERMUTATIONS, 1)), axis=1
        )
        orders[0] = np.arange(n)
        return orders

    def places(free: list[int], rest: Sequence[IntArray]) -> Iterator[list[int]]:
        if not rest:
            yield []
            return
        for chosen in combinations(free, len(rest[0])):
            for others in places([i for i in free if i not in chosen], rest[1:]):
                yield [*chosen, *others]

    orders = np.concatenate(groups)[np.argsort(list(places(list(range(n)), groups)), axis=1)]
    return orders[np.argsort((orders != np.arange(n)).any(1), kind="stable")]


def least_p_value(tested: FloatArray, can_permute: bool) -> float:
    """Return the smallest p-value that the signs and the orders of a term's columns allow."""
    least = 1 / len(sign_patterns(len(tested), N_PERMUTATIONS))
    if can_permute:
        orders = _arrangements(tested)
        same = [np.isclose(tested[orders], sign * tested, atol=0).all((1, 2)) for sign in (1, -1)]
        least = max(least, float(np.mean(same[0] | same[1])))
    return least


def _null_residuals(data: FloatArray, design: FloatArray, nuisance: FloatArray) -> FloatArray:
    """Return what the nuisance leaves of data (n, ...), with quiet subjects counting for more.

    An unweighted fit would put the noisy subjects' noise into everyone's residual. A subject's
    variance is that of the subjects like them in the design, such as their group.
    """
    flat, basis = data.reshape(len(data), -1), np.linalg.qr(design)[0]
    hat = basis @ basis.T
    squares = np.sum((flat - hat @ flat).reshape(*data.shape[:2], -1) ** 2, axis=1)
    own = np.mean(squares / (squares.mean(0) + 1e-100), axis=1) / (1 - hat.diagonal() + 1e-6)
    variance = hat**2 @ own / np.sum(hat**2, axis=1)
    scale = 1 / np.sqrt(variance + 1e-3 * variance.mean() + 1e-100)[:, None]
    basis = np.linalg.qr(scale * nuisance)[0]
    left = flat - basis @ (basis.T @ (scale * flat)) / scale
    free = np.maximum(1 - np.sum(basis**2, axis=1, keepdims=True), 1e-6)
    return (left / np.sqrt(free)).reshape(data.shape)


class _Statistic:
    """The term's squared coefficients over their variance, for any order and signs of the rows."""

    def __init__(self, tested: FloatArray, nuisance: FloatArray) -> None:
        self.basis = np.linalg.qr(np.hstack([nuisance, tested]))[0]
        self.n_tested = tested.shape[1]
        free = np.maximum(1 - np.sum(self.basis**2, axis=1), 1e-12)
        self.weights = np.sum(self.basis[:, -self.n_tested :] ** 2, axis=1) / free

    def __call__(self, data: FloatArray, orders: IntArray, signs: FloatArray) -> FloatArray:
        """Map data (n, n_contrasts, n_sources, n_times) to (n_orders, n_sources, n_times)."""
        (n, size), flat = self.basis.shape, data.reshape(len(data), -1)
        weighted = self.weights[:, None] * self.basis
        # The residuals' weighted squares are Σ w y² - bᵀ(2 QᵀW - QᵀWQ Qᵀ) y, for b = Qᵀy.
        maps = np.hstack([self.basis, 2 * weighted - self.basis @ (self.basis.T @ weighted)])
        maps = (maps[orders] * signs[..., None]).transpose(2, 0, 1).reshape(-1, n)
        fitted, cross = (maps @ flat).reshape(2, size, len(orders), -1)
        total = self.weights[orders] @ flat**2
        variance = np.maximum(total - np.einsum("pbf,pbf->bf", fitted, cross), 1e-12 * total)
        own = fitted[-self.n_tested :]
        squares, variance = (
            x.reshape(-1, *data.shape[1:]).sum(1)
            for x in (np.einsum("pbf,pbf->bf", own, own), variance)
        )
        return squares / (variance + 1e-300)


def _running_masses(values: FloatArray, threshold: float) -> FloatArray:
    """Sum the square roots along the last axis, starting anew after each value not above."""
    sums = np.cumsum(np.sqrt(values) * (values > threshold), axis=-1)
    return sums - np.maximum.accumulate(sums * (values <= threshold), axis=-1)


def cluster_test(
    data: FloatArray, tested: FloatArray, nuisance: FloatArray, can_permute: bool
) -> list[Cluster]:
    """Test some columns of a design, corrected over sources and times.

    Parameters
    ----------
    data : ndarray, shape (n_subjects, n_contrasts, n_sources, n_times)
        With one sample, each source is a cluster.
    tested, nuisance : ndarray, shape (n_subjects, n_columns)
        The term's columns, and the model's others.
    can_permute : bool
        False for the intercept, which no order of the subjects changes.

    Returns
    -------
    clusters : list of Cluster
        The largest first. If no sample passes the threshold of p = 0.05, the strongest sample,
        with a p-value of 1.
    """
    n, n_contrasts, n_sources, n_times = data.shape
    if not n_sources:
        return []
    design, statistic = np.hstack([tested, nuisance]), _Statistic(tested, nuisance)
    degrees = n_contrasts * np.array([tested.shape[1], n - design.shape[1]])
    threshold = float(stats.f.isf(CLUSTER_LEVEL, *degrees)) if n_times > 1 else -1.0
    given, plus = np.arange(n)[None], np.ones((1, n))
    basis = np.linalg.qr(nuisance)[0]
    plain = data - np.tensordot(basis, np.tensordot(basis.T, data, 1), 1)
    values = statistic(plain, given, plus)[0]

    def largest(left: FloatArray, orders: IntArray, signs: FloatArray) -> FloatArray:
        """Return the largest cluster's mass under each rearrangement but the given, first one."""
        orders, signs = np.broadcast_arrays(orders, signs)

        def mass(rows: IntArray) -> FloatArray:
            rearranged = statistic(left, orders[rows], signs[rows])
            return _running_masses(rearranged, threshold).max((1, 2))

        batch = max(_BATCH // (2 * design.shape[1] * left[0].size), 1)
        return resample(mass, range(1, len(orders)), batch)

    masses, above = _running_masses(values, threshold), values > threshold
    coefficients = np.tensordot(np.linalg.pinv(design)[0], data[:, 0], 1)
    if degrees[0] > 1:
        coefficients = np.full_like(coefficients, np.nan)
    if not above.any():
        source, at = map(int, np.unravel_index(values.argmax(), values.shape))
        return [Cluster(source, slice(at, at + 1), float(coefficients[source, at]), 1.0)]
    signs = sign_patterns(n, N_PERMUTATIONS)
    nulls = [largest(_null_residuals(data, design, nuisance), given, signs)]
    if can_permute:
        nulls.append(largest(plain, _arrangements(design), plus))
    edges, clusters = np.argwhere(np.diff(above, prepend=False, append=False)), []
    spans = np.column_stack([edges[::2], edges[1::2, 1]])
    for source, start, stop in sorted(spans.tolist(), key=lambda s: -masses[s[0], s[2] - 1]):
        larger = max(p_value(masses[source, stop - 1] * (1 - 1e-7), null) for null in nulls)
        estimate = float(coefficients[source, start:stop].mean())
        clusters.append(Cluster(int(source), slice(start, stop), estimate, float(larger)))
    return clusters
