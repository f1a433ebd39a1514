"""Tables of permutation tests on what was measured in each subject, condition and source."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._solvers.types import FloatArray
from .._utils.notes import Notes
from .formula import Term, level_contrasts, make_terms, two_groups
from .linear_model import cluster_test, least_p_value

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.05
_COLUMNS = {"term": object, "source": int, "tmin": float, "tmax": float}
_COLUMNS |= {"estimate": float, "p_value": float, "comparison": object}
# No subject counts for more than this many times the median one.
_LOUDEST = 3.0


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
        for source, p_value in enumerate(searched):
            own = [c for c in clusters if c.source == source]
            if own:
                clusters.remove(own[0])
            else:  # No sample passed the threshold, so the strongest one stands for the source.
                own = cluster_test(values[:, :, [source]], tested, nuisance, False)
            clusters.insert(source, replace(own[0], source=source, p_value=p_value))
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
