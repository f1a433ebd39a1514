"""A user's solver, behind the interface of ours."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..types import Problem, Solution


def solve(function: Callable[..., Any], problem: Problem, **options: Any) -> Solution:
    """Call ``function(gain, data, *, n_orient, positions)`` and check what it returns."""
    scale = 1.0 if problem.orient_scale is None else problem.orient_scale.ravel()
    gain, data = problem.gain * scale, problem.data
    wanted = (gain.shape[1], data.shape[1])
    answer = function(
        gain, data, n_orient=problem.n_orient, positions=problem.positions.copy(), **options
    )
    if np.shape(answer) != wanted and not (wanted[1] == 1 and np.shape(answer) == wanted[:1]):
        raise ValueError(
            f"The solver must return an array of shape (n_gain_columns, n_times) = {wanted}, "
            f"got {type(answer).__name__} of shape {np.shape(answer)}."
        )
    moments = (np.reshape(answer, wanted).T * scale).T.reshape(-1, problem.n_orient, wanted[1])
    active = np.flatnonzero(moments.any(axis=(1, 2)))
    return Solution(active, moments[active])
