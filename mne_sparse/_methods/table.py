"""Every method that ``fit_sources`` and the command know by name, and a user's own solver."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._solvers.types import FloatArray, IntArray, Problem, Solution
from .default import ROBUST_L0
from .linear import LINEAR
from .options import PROBLEM_OPTIONS, RUN_OPTIONS, Arguments
from .papers import FOCUSS, LAPPS, LASSO, LORETA, LPISS, SMOOTHED_L0, THREE_SCO, ZONE_SBL
from .run import Method

_ALL = (ROBUST_L0, LPISS, SMOOTHED_L0, LAPPS, THREE_SCO, ZONE_SBL, FOCUSS, LORETA, LASSO, *LINEAR)
METHODS = {method.name: method for method in _ALL}
_KEYS = ("moments", "outliers", "converged", "n_iter", "objective")


def choose(method: str | Callable[..., Any], options: Arguments) -> Method:
    """Look a method up by its name or its public function; or wrap a user's solver."""
    if callable(method):
        name = getattr(method, "__name__", type(method).__name__)
        if not (name in METHODS and method.__module__.startswith("mne_sparse.")):
            defaults = PROBLEM_OPTIONS | RUN_OPTIONS | options  # It may take any.
            return Method(name, partial(_solve_own, method), defaults, dense=True)
        method = name
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"method must be a function or one of {', '.join(METHODS)}; got {method!r}."
        )
    return METHODS[method]


class Mesh(NamedTuple):
    """The cortex, which holds the first ``len(normals)`` locations."""

    edges: IntArray  # (n_edges, 2): neighbouring locations, each pair once.
    normals: FloatArray  # (n_cortical, n_orient), in the axes of the gain's columns.


def _solve_own(function: Callable[..., Any], problem: Problem, **options: Any) -> Solution:
    """Call ``function(gain, data, *, n_orient, positions)`` and check what it returns."""
    scale = 1.0 if problem.orient_scale is None else problem.orient_scale.ravel()
    gain, data = problem.gain * scale, problem.data
    wanted = (gain.shape[1], data.shape[1])
    options = _extras(function, problem) | options
    answer = function(
        gain, data, n_orient=problem.n_orient, positions=problem.positions.copy(), **options
    )
    report = dict(answer) if isinstance(answer, Mapping) else {"moments": answer}
    if "moments" not in report or not set(report) <= set(_KEYS):
        raise ValueError(
            f"A solver's dict must have the key 'moments', and may have {', '.join(_KEYS[1:])}; "
            f"got {', '.join(map(str, report)) or 'no key'}."
        )
    answer = report.pop("moments")
    if np.shape(answer) != wanted and not (wanted[1] == 1 and np.shape(answer) == wanted[:1]):
        raise ValueError(
            f"The solver must return an array of shape (n_gain_columns, n_times) = {wanted}, "
            f"got {type(answer).__name__} of shape {np.shape(answer)}."
        )
    moments = (np.reshape(answer, wanted).T * scale).T.reshape(-1, problem.n_orient, wanted[1])
    active = np.flatnonzero(moments.any(axis=(1, 2)))
    return Solution(
        active,
        moments[active],
        converged=bool(report.pop("converged", True)),
        outliers=_channels(report.pop("outliers", ()), problem),
        settings=report,
    )


def _extras(function: Callable[..., Any], problem: Problem) -> dict[str, Any]:
    """Return the optional inputs that a solver names among its parameters."""
    try:
        named = inspect.signature(function).parameters
    except ValueError:  # A compiled function may have no signature.
        return {}
    extras: dict[str, Any] = {}
    if "whitener" in named:
        extras["whitener"] = problem.whitener.copy()
    if "mesh" in named:
        cortex = problem.cortex()
        extras["mesh"] = cortex and Mesh(cortex.edges.copy(), cortex.normals.copy())
    return extras


def _channels(outliers: Any, problem: Problem) -> IntArray:
    """Check the channels that a solver calls bad."""
    (rank, n_channels), indices = problem.whitener.shape, np.asarray(outliers)
    if not indices.size:
        return np.zeros(0, int)
    if indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= n_channels:
        raise ValueError(
            f"The solver's outliers must be indices of the whitener's columns, from 0 to "
            f"{n_channels - 1}; got {outliers!r:.80}. For a mask, use np.flatnonzero."
        )
    if len(indices := np.unique(indices)) >= rank:
        raise ValueError(f"The solver calls {len(indices)} channels bad, which leaves no data.")
    return indices.astype(int)
