"""The options that all methods share, and the range of each option."""

from collections.abc import Callable
from inspect import Parameter, cleandoc, signature
from numbers import Integral, Real
from typing import Any, NamedTuple, TypedDict, TypeVar, get_type_hints

import numpy as np

from .._prepare.response import is_time
from .._utils.docs import fill_doc

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Any])

Arguments = dict[str, Any]
# The options that no solver sees.
PROBLEM_OPTIONS: Arguments = dict(tmin=None, tmax=None, baseline=None, loose="auto", rank=None)
RUN_OPTIONS: Arguments = dict(pick_ori=None, full=False, joint=True, n_jobs=None, verbose=None)


class Shared(TypedDict, total=False):
    """The options that every method's function takes."""

    tmin: float | None
    tmax: float | None
    baseline: tuple[float | None, float | None] | None
    alpha: float | str
    loose: float | str
    pick_ori: str | None
    full: bool
    joint: bool
    rank: str | dict[str, int] | None
    rng: Any
    n_jobs: int | None
    return_residual: bool
    verbose: bool | str | int | None


_DEFAULTS = PROBLEM_OPTIONS | RUN_OPTIONS | {"alpha": "auto", "rng": 0, "return_residual": False}
_RETURNS = "Returns\n-------\n%(stc)s\n%(residual)s\n\n"
_REFERENCES = "References\n----------\n.. footbibliography::\n\n"


def with_shared_options(function: _F) -> _F:
    """Spell out a method's ``**shared`` in its signature, and complete its docstring."""
    written, types = signature(function), get_type_hints(function)
    own = [p.replace(annotation=types[name]) for name, p in written.parameters.items()][:-1]
    shared = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=_DEFAULTS[name], annotation=kind)
        for name, kind in get_type_hints(Shared).items()
    ]
    vars(function)["__signature__"] = written.replace(parameters=own + shared)
    text = cleandoc(function.__doc__ or "").replace("Notes\n-", _RETURNS + "Notes\n-")
    function.__doc__ = text.replace("Examples\n-", _REFERENCES + "Examples\n-")
    return fill_doc(function)


def annotations(function: Callable[..., Any], kind: type[_T]) -> dict[str, _T]:
    """Return what the ``Annotated`` parameters of a function hold of one class."""
    return {
        name: item
        for name, hint in function.__annotations__.items()
        for item in getattr(hint, "__metadata__", ())
        if isinstance(item, kind)
    }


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


def pair_of(check: Check) -> Check:
    """Accept two values that each pass a check."""
    return Check(
        lambda x: isinstance(x, tuple | list) and len(x) == 2 and all(map(check.passes, x)),
        f"a pair, each {check.wanted}",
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
