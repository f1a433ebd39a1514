"""Permutation tests of a linear model over subjects, whose noise may differ.

The statistic is a coefficient's square over its sandwich (HC2) variance, which for two groups is
Welch's t squared. Its null distribution is taken twice from the residuals of the model without the
term: by permuting them, which is exact if the subjects are alike, and by flipping their signs,
which keeps each subject's noise in its own group. The larger p-value counts.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import factorial, prod
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from .._solvers.kernels.resampling import p_value, resample, sign_patterns
from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes
from .formula import Term, level_contrasts, make_terms, two_groups

if TYPE_CHECKING:
    import pandas as pd

N_PERMUTATIONS = 2000
#: The p-value below which a sample joins a cluster.
CLUSTER_LEVEL = 0.05
# Numbers in one batch of permutations.
_BATCH = 2_000_000

LEVEL = 0.05
_COLUMNS = {"term": object, "source": int, "tmin": float, "tmax": float}
_COLUMNS |= {"estimate": float, "p_value": float, "comparison": object}
# No subject counts for more than this many times the median one.
_LOUDEST = 3.0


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


def subject_weights(time_courses: FloatArray, counts: FloatArray) -> FloatArray:
    """Turn down subjects that are far larger than the rest, whatever their effect or group."""
    shares = counts / counts.sum(1, keepdims=True)
    sizes = np.sqrt(np.einsum("sc,sckt->s", shares, time_courses**2))
    return np.minimum(_LOUDEST * np.median(sizes) / np.maximum(sizes, 1e-300), 1)


def model_table(
    values: FloatArray,
    times: FloatArray,
    subjects: list[Any],
    formula: str,
    data: Any,
    weights: FloatArray | None = None,
    searched: FloatArray | None = None,
    conditions: Sequence[str] = (),
    is_fitted: bool = False,
) -> "pd.DataFrame":
    """Test each term of a formula on values (n_subjects, n_conditions, n_sources, n_times).

    ``searched`` has the sources' p-values if they were chosen for a difference of conditions.
    ``is_fitted`` says that the values hold just those conditions, at all the times searched.
    """
    notes, rows = Notes(), []
    terms = make_terms(formula, data, subjects, conditions, notes)
    if values.shape[1] < 2 and any(term.is_within for term in terms):
        raise ValueError("The fit has only one condition. Leave condition out of the formula.")
    for term in terms:
        if term.is_within:
            own = np.einsum("dc,sckt->sdkt", level_contrasts(values.shape[1]), values)
        else:
            own = values.mean(1, keepdims=True)
        # With anything to adjust for, the term asks another question than the search did.
        is_same = is_fitted and term.is_within and not (term.is_between or term.nuisance.size)
        rows += _rows(term, own, times, weights, searched, is_same)
    return _table(rows, notes)


def contrast_table(
    effects: FloatArray,
    times: FloatArray,
    subjects: list[Any],
    groups: Mapping[Any, Any] | None,
    weights: FloatArray | None = None,
    searched: FloatArray | None = None,
    is_fitted: bool = False,
) -> "pd.DataFrame":
    """Test effects (n_subjects, n_sources, n_times) against zero, or between two groups."""
    ones, notes = np.ones((len(effects), 1)), Notes()
    if groups is None:
        term, unused = Term("the contrast", True, False, ones, ones[:, :0]), ["term", "comparison"]
    else:
        term, unused = two_groups(groups, subjects, notes), ["term"]
    rows = _rows(term, effects[:, None], times, weights, searched, is_fitted)
    return _table(rows, notes).drop(columns=unused)


def warn_if_too_few(least: float, n_subjects: int, what: str, notes: Notes) -> None:
    """Warn if the smallest p-value that the permutations allow is not significant."""
    if least >= LEVEL:
        notes.warn(
            f"With these {n_subjects} subjects a permutation test of {what} cannot give less than "
            f"p = {least:.3g}, whatever the effect. It takes at least 6 subjects, or 4 in each of "
            "two groups."
        )


def _rows(
    term: Term,
    values: FloatArray,
    times: FloatArray,
    weights: FloatArray | None,
    searched: FloatArray | None,
    is_same: bool,
) -> list[tuple[Any, ...]]:
    """Return a term's clusters. If it ``is_same`` as what was searched, it keeps those p-values."""
    tested, nuisance = term.tested, term.nuisance
    # Weights that follow the data's size would feign a difference between noisy and quiet people.
    if weights is not None and not term.is_between:
        values = weights[:, None, None, None] * values
        tested, nuisance = weights[:, None] * tested, weights[:, None] * nuisance
    least = least_p_value(tested, term.is_between)
    warn_if_too_few(least, len(values), term.name, Notes())
    floors = np.full(values.shape[2], least)
    if searched is not None and not term.is_between:
        floors = np.fmax(floors, searched)
    clusters = cluster_test(values, tested, nuisance, term.is_between)
    clusters = [replace(c, p_value=max(c.p_value, floors[c.source])) for c in clusters]
    if searched is not None and is_same:
        for source, searched_p in enumerate(searched):
            own = [c for c in clusters if c.source == source]
            if own:
                clusters.remove(own[0])
            else:  # No sample passed the threshold, so the strongest one stands for the source.
                own = cluster_test(values[:, :, [source]], tested, nuisance, False)
            clusters.insert(source, replace(own[0], source=source, p_value=searched_p))
    rows = [
        (term.name, c.source, *times[c.samples][[0, -1]], c.estimate, c.p_value, term.comparison)
        for c in clusters
    ]
    return sorted(rows, key=lambda row: row[-2])


def _table(rows: list[tuple[Any, ...]], notes: Notes) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    table.attrs["assumptions"] = notes.lines
    return table
