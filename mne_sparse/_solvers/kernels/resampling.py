"""The one loop of every resampling test: a statistic under rearrangements, and its p-value."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np

from ..types import FloatArray


def resample(
    statistic: Callable[[Any], Any],
    draws: Iterable[Any],
    batch: int,
    is_decided: Callable[[FloatArray], bool] | None = None,
) -> FloatArray:
    """Return a statistic under each draw, such as a pattern of signs or an order.

    Parameters
    ----------
    statistic : callable
        Maps an array of up to ``batch`` draws to their values, along its first axis.
    draws : iterable
        They are taken only as they are needed.
    batch : int
        How many are computed at once, which bounds the memory.
    is_decided : callable | None
        Tells from the values so far whether the rest can be skipped.
    """
    draws, values = iter(draws), []
    while some := list(islice(draws, batch)):
        values.append(statistic(np.array(some)))
        if is_decided and is_decided(np.concatenate(values)):
            break
    return np.concatenate(values) if values else np.zeros(0)


def p_value(observed: Any, null: FloatArray) -> Any:
    """Return how often a null distribution reaches each observed value, counting that one too."""
    return (1 + np.sum(null >= np.asarray(observed)[..., None], axis=-1)) / (1 + len(null))


def sign_patterns(n: int, most: int) -> FloatArray:
    """Return patterns of n signs, the unflipped one first: all of them, if there are few enough.

    A pattern and its opposite give the same two-sided statistic, so the first sign is kept.
    """
    if 2 ** (n - 1) <= most:
        return 1.0 - 2 * (np.arange(2 ** (n - 1))[:, None] >> np.arange(n)[::-1] & 1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (most, n))
    signs[0] = 1
    return signs
