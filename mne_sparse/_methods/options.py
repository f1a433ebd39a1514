"""The range of each option."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._prepare.response import is_time


class Check(NamedTuple):
    """A test of an option's value, and the words for what passes it."""

    passes: Callable[[Any], bool]
    wanted: str

    def __or__(self, other: "Check") -> "Check":
        return Check(
            lambda x: self.passes(x) or other.passes(x), f"{self.wanted}, or {other.wanted}"
        )


def in_range(low: float, high: float = np.inf, *, closed: str = "right") -> Check:
    """Accept a finite number; ``closed`` is "left", "right", "both" or "neither"."""
    left, right = closed in ("left", "both"), closed in ("right", "both")

    def passes(x: Any) -> bool:
        if isinstance(x, bool) or not isinstance(x, Real) or not np.isfinite(float(x)):
            return False
        return low < float(x) < high or (left and x == low) or (right and x == high)

    wanted = f"a number {'of at least' if left else 'above'} {low:g}"
    if np.isfinite(high):
        wanted += f" and {'at most' if right else 'below'} {high:g}"
    return Check(passes, wanted)


def at_least(low: int) -> Check:
    """Accept an integer from ``low`` up."""
    return Check(
        lambda x: isinstance(x, Integral) and not isinstance(x, bool) and int(x) >= low,
        f"an integer of at least {low}",
    )


def one_of(*choices: str | None) -> Check:
    """Accept some strings, or None."""
    return Check(
        lambda x: (x is None or isinstance(x, str)) and x in choices,
        " or ".join(map(repr, choices)),
    )


def _is_ranks(x: Any) -> bool:
    kinds = ("eeg", "meg", "mag", "grad", "seeg", "ecog", "dbs")
    return isinstance(x, dict) and all(k in kinds and at_least(1).passes(v) for k, v in x.items())


BOOLEAN = Check(lambda x: isinstance(x, bool | np.bool_), "True or False")
_TIME = Check(is_time, "a time in seconds or None")

SHARED_CHECKS = {
    "tmin": _TIME,
    "tmax": _TIME,
    "baseline": one_of(None)
    | Check(
        lambda x: isinstance(x, tuple | list) and len(x) == 2 and all(map(is_time, x)),
        "a pair (start, stop) in seconds",
    ),
    "alpha": one_of("auto") | in_range(0),
    "loose": one_of("auto") | in_range(0, 1, closed="both"),
    "depth": one_of(None) | in_range(0, 1, closed="both"),
    "pick_ori": one_of(None, "normal", "vector"),
    "full": BOOLEAN,
    "joint": BOOLEAN,
    "return_residual": BOOLEAN,
    "rank": one_of(None, "info", "full") | Check(_is_ranks, "a dict such as {'eeg': 60}"),
    "max_iter": at_least(1),
    "tol": in_range(0, closed="left"),
    "rng": one_of(None)
    | at_least(0)
    | Check(lambda x: isinstance(x, np.random.Generator), "a numpy.random.Generator"),
    "n_jobs": one_of(None)
    | Check(lambda x: isinstance(x, Integral) and x != 0, "a non-zero integer"),
}


def check_options(options: dict[str, Any], checks: dict[str, Check]) -> None:
    """Raise ``ValueError`` for the first option that is out of range."""
    for name, value in options.items():
        check = checks.get(name) or SHARED_CHECKS.get(name)
        if check is not None and not check.passes(value):
            raise ValueError(f"{name} must be {check.wanted}; got {value!r}.")
