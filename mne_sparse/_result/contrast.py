"""Cluster tests of a group's time courses."""

import warnings
from typing import TYPE_CHECKING

import mne
import numpy as np
import scipy
from scipy import sparse

from .._solvers.types import BoolArray, FloatArray

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = {"source": int, "tmin": float, "tmax": float, "difference_nam": float, "p_value": float}
# No subject counts for more than this many times the median one.
_LOUDEST = 3.0


def subject_weights(time_courses: FloatArray, counts: FloatArray) -> FloatArray:
    """Turn down subjects that are far larger than the rest, whatever their effect or group."""
    shares = counts / counts.sum(1, keepdims=True)
    sizes = np.sqrt(np.einsum("sc,sckt->s", shares, time_courses**2))
    return np.minimum(_LOUDEST * np.median(sizes) / np.maximum(sizes, 1e-300), 1)


def _welch(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the size of Welch's t. Of a signed t, MNE's two-sample null keeps one tail only."""
    return np.abs(mne.stats.ttest_ind_no_p(a, b, equal_var=False))


def cluster_table(
    effects: FloatArray, times: FloatArray, first: BoolArray | None
) -> "pd.DataFrame":
    """Test effects (subjects, sources, times) against zero, or the ``first`` against the rest."""
    import pandas as pd

    n_subjects, n_sources, n_times = effects.shape
    rows, effects = [], 1e9 * effects.reshape(n_subjects, -1)
    if effects.any():
        # Samples are neighbours in time, within one source.
        steps = sparse.diags_array([1, 1], offsets=[-1, 1], shape=(n_times,) * 2, dtype=int)
        options = dict(
            threshold=scipy.stats.t.ppf(0.975, n_subjects - 1 - (first is not None)),
            n_permutations=2000,
            adjacency=sparse.coo_array(sparse.kron(sparse.eye_array(n_sources), steps)),
            out_type="indices",
            rng=0,
            verbose="error",
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No clusters found")
            if first is None:
                mean = effects.mean(0)
                found = mne.stats.permutation_cluster_1samp_test(effects, **options)
            else:
                mean = effects[first].mean(0) - effects[~first].mean(0)
                sides = [effects[first], effects[~first]]
                found = mne.stats.permutation_cluster_test(
                    sides, tail=1, stat_fun=_welch, **options
                )
        for (inside,), p_value in zip(found[1], found[2], strict=True):
            span = times[inside % n_times]
            rows.append(
                (inside[0] // n_times, span.min(), span.max(), mean[inside].mean(), p_value)
            )
    table = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    return table.sort_values(["p_value", "source", "tmin"], ignore_index=True)
