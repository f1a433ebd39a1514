"""Every method that ``fit_sources`` and the command know by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._solvers.kernels import custom
from .baselines import DSPM, ELORETA, FOCUSS, LASSO, LORETA, SLORETA
from .default import ROBUST_L0
from .l0_norm import SMOOTHED_L0, THREE_SCO
from .lp_norm import LAPPS, LPISS
from .run import PROBLEM_OPTIONS, RUN_OPTIONS, Arguments, Method
from .zone_sbl import ZONE_SBL

_ALL = (
    ROBUST_L0,
    LPISS,
    SMOOTHED_L0,
    LAPPS,
    THREE_SCO,
    ZONE_SBL,
    FOCUSS,
    LORETA,
    LASSO,
    ELORETA,
    SLORETA,
    DSPM,
)
METHODS = {method.name: method for method in _ALL}


def choose(method: str | Callable[..., Any], options: Arguments) -> Method:
    """Look a method up by its name or its public function; or wrap a user's solver."""
    if callable(method):
        name = getattr(method, "__name__", type(method).__name__)
        if not (name in METHODS and method.__module__.startswith("mne_sparse.")):
            defaults = PROBLEM_OPTIONS | RUN_OPTIONS | options  # It may take any.
            return Method(name, partial(custom.solve, method), defaults, dense=True)
        method = name
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"method must be a function or one of {', '.join(METHODS)}; got {method!r}."
        )
    return METHODS[method]
