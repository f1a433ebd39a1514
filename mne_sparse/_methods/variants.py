"""A method's two variants: the paper's algorithm, and that followed by the subset search."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from inspect import signature
from typing import Any

from .._solvers.kernels.solution import refine
from .._solvers.types import Problem, Solution
from .._utils.progress import counted
from .options import Check, check_options, one_of

Arguments = dict[str, Any]


@dataclass(frozen=True)
class Variants:
    """A solver that runs a paper's algorithm and, unless that alone is asked for, refines it.

    Attributes
    ----------
    solve : callable
        The paper's algorithm.
    name, choices : str
        What it is called, and what we had to choose for it.
    defaults : dict
        For each option that may be left at None, its value as published and refined.
    refine : callable
        Takes the problem and the locations that the paper's algorithm found, strongest first.
    search : str
        What that does.
    """

    solve: Callable[..., Solution]
    name: str
    choices: str
    defaults: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    refine: Callable[..., Solution] = refine
    search: str = "subset search"

    def resolve(self, options: Arguments) -> Arguments:
        """Fill in the variant's defaults, and say what will run."""
        check_options({"variant": options["variant"]}, {"variant": one_of("refined", "published")})
        for key in ("penalty", "eta"):
            if options.get(key) is not None and options["alpha"] != "auto":
                raise ValueError(f"{key} and alpha both set the penalty. Pass only one of them.")
        is_refined = options["variant"] == "refined"
        own = {key: pair[is_refined] for key, pair in self.defaults.items() if options[key] is None}
        algorithm = f"{self.name} as published, {self.choices}"
        if is_refined:
            algorithm = f"{self.name}, followed by this package's {self.search} and a refit"
        return options | own | {"algorithm": algorithm}

    def __call__(
        self, problem: Problem, *, variant: str, algorithm: str, **options: Any
    ) -> Solution:
        """Solve a problem with resolved options."""
        paper = _taken_by(self.solve, options) | {"progress": _progress}
        if variant == "refined" and options["alpha"] in ("aic", "bic"):
            paper["alpha"] = "auto"  # The criterion chooses among the search's answers.
        solution = first = self.solve(problem, **paper)
        if variant == "refined":
            start = [source.location for source in first.sources or ()]
            solution = self.refine(problem, start, **_taken_by(self.refine, options))
            settings = first.settings | solution.settings
            solution = replace(solution, converged=first.converged, settings=settings)
        return replace(solution, notes=(f"Sources were found by {algorithm}.", *solution.notes))


def _taken_by(function: Callable[..., Any], options: Arguments) -> Arguments:
    return {key: x for key, x in options.items() if key in signature(function).parameters}


def _progress(iterations: range) -> Iterable[int]:
    return counted(iterations, len(iterations), "Iterations")


def pair_of(check: Check) -> Check:
    """Accept two values that each pass a check."""
    return Check(
        lambda x: isinstance(x, tuple | list) and len(x) == 2 and all(map(check.passes, x)),
        f"a pair, each {check.wanted}",
    )
