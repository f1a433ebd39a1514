"""The steps that every method shares: check, whiten, solve, and wrap the answer."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature
from itertools import chain
from typing import Any

import mne
import numpy as np

from .._head.estimates import Estimate, check_output, make_estimate, project
from .._head.head import Head
from .._prepare.response import Recording, Response, power_ratio, read_response
from .._prepare.screen import cleared
from .._result.time_courses import all_moments, explained_variance, sensor_evokeds
from .._solvers.kernels.least_squares import join_samples, solve_samples
from .._solvers.types import DEEP, OFF_CORTEX, Problem, Solution, Solver
from .._utils.memory import check_memory
from .._utils.notes import Notes, listed
from .._utils.progress import counted, working
from .options import PROBLEM_OPTIONS, RUN_OPTIONS, Arguments, Check, annotations, check_options

#: What some calls take among their ``**options``, and others as parameters.
INPUTS = ("forward", "noise_cov", "zones", "subjects_dir", "seeds")


def as_given(response: Response, options: Arguments, notes: Notes) -> Arguments:
    """Pass a solver its options as they are."""
    return options


@dataclass(frozen=True)
class Method:
    """A solver, with the defaults and ranges of its options."""

    name: str
    solve: Callable[..., Solution]
    defaults: Arguments
    checks: dict[str, Check] = field(default_factory=dict)
    dense: bool = False  # Every location gets a moment.
    resolve: Callable[[Arguments], Arguments] = dict  # Completes the options.
    # Turns the options into what the solver takes.
    arguments: Callable[[Response, Arguments, Notes], Arguments] = as_given
    is_linear: bool = False  # So that solving each sample alone would change nothing.
    is_default: bool = False  # It takes a ``Config``, seeds, and what a test has shown.

    @classmethod
    def of(cls, function: Any, solve: Callable[..., Solution], **traits: Any) -> "Method":
        """Return the method behind a public function, with its defaults and annotated ranges."""
        options = [p for p in signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY]
        defaults = {p.name: p.default for p in options if p.name != "return_residual"}
        checks = annotations(function, Check) | traits.pop("checks", {})
        return cls(function.__name__, solve, defaults, checks, **traits)

    def options(
        self, given: Arguments, caller: str, known: Sequence[str] | None = None
    ) -> Arguments:
        """Check the options that were given, among those ``known``, and fill in the rest."""
        known = list(self.defaults) if known is None else known
        if unknown := [key for key in given if key not in known]:
            hint = " Read fit.residual instead." if "return_residual" in unknown else ""
            raise TypeError(
                f"{caller} has no option {listed(unknown)}. It takes {', '.join(known)}.{hint}"
            )
        options = self.resolve({k: v for k, v in self.defaults.items() if k in known} | given)
        check_options(options, self.checks)
        return options


@dataclass(frozen=True)
class Options:
    """All that a call was asked for besides its data: a method, its checked options, and a head."""

    method: Method
    values: Arguments  # The method's options that the call takes, with their defaults.
    forward: Any = None
    noise_cov: mne.Covariance | None = None
    zones: Any = None
    subjects_dir: Any = None
    seeds: Any = None
    verbose: Any = None

    @classmethod
    def of(
        cls,
        method: Method,
        caller: str,
        given: Arguments,
        known: Sequence[str] | None = None,
        **inputs: Any,
    ) -> "Options":
        """Check a call's ``**options``. ``inputs`` are the fields that it names as parameters."""
        values = method.options(given, caller, known)
        inputs = {key: values.pop(key) for key in (*INPUTS, "verbose") if key in values} | inputs
        options = cls(method, values, **inputs)
        if options.seeds is not None and not (method.is_default and options["joint"]):
            raise ValueError(
                "seeds are for the default method, with joint=True. Leave method and joint out."
            )
        return options

    def __getitem__(self, name: str) -> Any:
        """Return an option. One that all methods share has its default if the call lacks it."""
        return (PROBLEM_OPTIONS | RUN_OPTIONS | self.values)[name]

    @contextmanager
    def running(self, task: str) -> Iterator[Notes]:
        """Set the log level and show progress for the length of a call, and yield its notes."""
        with mne.use_log_level(self.verbose), working(task):
            yield Notes.for_call(self.verbose)

    def head(self, info: mne.Info | None, notes: Notes) -> Head:
        """Return the head of the forward; with none, the template under these sensors."""
        return Head.build(
            self.forward,
            notes,
            info=info,
            loose=self["loose"],
            zones=self.zones,
            subjects_dir=self.subjects_dir,
        )

    def response(self, head: Head, recordings: Sequence[Recording], notes: Notes) -> Response:
        """Return the problem that some conditions pose together."""
        window = {key: self[key] for key in PROBLEM_OPTIONS if key != "loose"}
        return read_response(
            head, recordings, self.noise_cov, notes, as_given=self.method.is_linear, **window
        )

    def settings(self) -> Arguments:
        """Return the method and those of its options that a result keeps."""
        settings = {"method": self.method.name, **self.values}
        settings.pop("n_jobs", None)
        if self.seeds is not None:
            settings["seeds"] = getattr(self.seeds, "values", self.seeds)
        return settings


def estimate(
    method: Method,
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    **given: Any,
) -> Estimate:
    """Run a method on the arguments of its public function."""
    given |= given.pop("shared", {})
    return_residual = given.pop("return_residual", False)
    check_options({"return_residual": return_residual}, {})
    options = Options.of(method, method.name, given, forward=forward, noise_cov=noise_cov)
    with options.running(f"fitting {method.name}") as notes:
        head = options.head(None, notes)
        response = options.response(head, [evoked], notes)
        solution = solve(response, options, notes)
        if OFF_CORTEX in solution.notes:  # There is no table here to show it.
            notes.warn(OFF_CORTEX)
        comment_on_response(response, solution, method.name, notes)
        moments, space, active = all_moments(response, solution), head.space, solution.active
        data = project(moments.vectors, moments.main, space.normals[active], options["pick_ori"])
        stc = make_estimate(
            space, active, data, moments.times[0], 1 / moments.sfreq, options["full"]
        )
        if return_residual:
            return stc, sensor_evokeds(response, solution, response.conditions[0])[1]
    return stc


def solve(response: Response, options: Options, notes: Notes, **known: Any) -> Solution:
    """Run the method on a response. Only the default method takes what is ``known`` already."""
    method, problem = options.method, response.problem
    n_times = problem.sensor_data.shape[1]
    check_output(response.channels.head.space, options["pick_ori"], options["full"], n_times)
    if method.dense:
        check_memory(
            32.0 * problem.sensor_gain.shape[1] * n_times,
            f"{method.name} on {len(problem.positions)} sources and {n_times} samples",
            "Use a coarser source space, a shorter window (tmin, tmax) or a sparse method.",
        )
    shared = PROBLEM_OPTIONS | RUN_OPTIONS
    own = {key: value for key, value in options.values.items() if key not in shared}
    arguments = method.arguments(response, own, notes) | (known if method.is_default else {})
    solver = partial(method.solve, **arguments)
    if options["joint"] or method.is_linear:
        solution = solver(problem)
    else:
        solution = _each_sample(solver, problem, options["n_jobs"])
    if not np.isfinite(solution.moments).all():
        raise RuntimeError(
            f"{method.name} gave NaN or infinite moments. Check the inputs' units and rank."
        )
    return cleared(solution, response.beyond)


def comment_on_response(response: Response, solution: Solution, solver: str, notes: Notes) -> None:
    """Tell the user what is unusual about a solution, and whether it explains too little."""
    doubts = (explained_variance(response, solution, own)[1] for own in response.conditions)
    doubt, if_empty = next(filter(None, doubts), ""), _why_empty(response, solution)
    comment(solution, response.channels.names, notes, if_empty, solver, doubt)


def _why_empty(response: Response, solution: Solution) -> str:
    """Say how far the data are above the noise, and what would help."""
    if len(solution.active):
        return ""
    problem, types = response.problem, np.array(response.channels.types)
    good = ~np.isin(np.arange(len(types)), solution.outliers)
    ratio = power_ratio(problem.sensor_data[good], problem.noise_std[good], types[good].tolist())
    snr = f"{10 * np.log10(ratio - 1):.0f} dB" if ratio > 1.1 else "below -10 dB"
    trials = "" if problem.trials else " pass the Epochs in place of their average,"
    return (
        f"No source stands out from the noise, so the estimate is empty. The signal-to-noise ratio "
        f"in the window is {snr}. Try a window around one peak (tmin, tmax),{trials} average more "
        "trials, or check the covariance and evoked.nave."
    )


def _each_sample(solver: Solver, problem: Problem, n_jobs: int | None) -> Solution:
    """Solve the samples one by one, with a progress bar."""
    from joblib import Parallel, delayed, effective_n_jobs

    n_times, n_workers = problem.sensor_data.shape[1], effective_n_jobs(n_jobs)
    size = 1 if n_workers == 1 else -(-n_times // (4 * n_workers))
    batches = [range(t, min(t + size, n_times)) for t in range(0, n_times, size)]
    if n_workers > 1:  # Send the workers arrays, not the forward that ``cortex`` holds on to.
        cortex = problem.cortex()
        problem = replace(problem, cortex=lambda: cortex)
    jobs = (delayed(solve_samples)(solver, problem, batch) for batch in batches)
    solutions = chain.from_iterable(Parallel(n_jobs, return_as="generator")(jobs))
    return join_samples(list(counted(solutions, n_times, "Samples")))


def note_bad_channels(rows: Any, names: Sequence[str], notes: Notes) -> None:
    """Name the channels that were treated as bad, if there are any."""
    if bad := listed(names[row] for row in rows):
        notes.add(f"Treated as bad channels, because no source explains them: {bad}.")


def comment(
    found: Solution,
    names: Sequence[str],
    notes: Notes,
    if_empty: str,
    solver: str,
    doubt: str = "",
) -> None:
    """Tell the user what is unusual about what a solver ``found`` on these channels."""
    if OFF_CORTEX in found.notes and not any(s.kind == DEEP for s in found.sources or ()):
        notes.warn(OFF_CORTEX)
    notes.add(*found.notes)
    for line in found.warnings:
        notes.warn(line)
    note_bad_channels(found.outliers, names, notes)
    if found.artefacts:
        notes.add(f"Fitted as artefacts, not as brain: {listed(found.artefacts)}.")
    if doubt:
        notes.warn(doubt)
    if not found.converged:
        notes.warn(f"{solver} did not converge, so its sources may be wrong. Raise max_iter.")
    if not len(found.active) and OFF_CORTEX not in found.notes:
        notes.warn(if_empty)
