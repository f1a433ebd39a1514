"""The steps that every method shares: check, whiten, solve, and wrap the answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import mne
import numpy as np

from .._head.estimates import Estimate, check_output, make_estimate, project
from .._head.head import Head
from .._prepare.conditions import Recording
from .._prepare.quality import power_ratio
from .._prepare.response import Response, read_response
from .._result.responses import all_moments, explained_variance, sensor_evokeds
from .._solvers.kernels.per_sample import join_samples, solve_samples
from .._solvers.types import Problem, Solution, Solver
from .._utils.memory import check_memory
from .._utils.notes import Notes, listed
from .._utils.progress import counted, working
from .options import Check, check_options

__all__ = ["Estimate", "Method", "estimate"]

Options = dict[str, Any]
# The options that no solver sees.
PROBLEM_OPTIONS: Options = dict(tmin=None, tmax=None, baseline=None, loose="auto", rank=None)
RUN_OPTIONS: Options = dict(pick_ori=None, full=False, joint=True, n_jobs=None, verbose=None)


def as_given(response: Response, options: Options, notes: Notes) -> Options:
    """Pass a solver its options as they are."""
    return options


def without_rng(response: Response, options: Options, notes: Notes) -> Options:
    """Keep the seed from a solver that draws nothing. Every method takes one, to be swappable."""
    return {key: value for key, value in options.items() if key != "rng"}


@dataclass(frozen=True)
class Method:
    """A solver, with the defaults and ranges of its options."""

    name: str
    solve: Callable[..., Solution]
    defaults: Options
    checks: dict[str, Check] = field(default_factory=dict)
    dense: bool = False  # Every location gets a moment.
    resolve: Callable[[Options], Options] = dict  # Completes the options.
    arguments: Callable[[Response, Options, Notes], Options] = as_given  # What the solver takes.
    is_linear: bool = False  # So that solving each sample alone would change nothing.

    @classmethod
    def of(cls, function: Any, solve: Callable[..., Solution], **traits: Any) -> "Method":
        """Return the method behind a public function, with that function's defaults."""
        defaults = {k: v for k, v in function.__kwdefaults__.items() if k != "return_residual"}
        return cls(function.__name__, solve, defaults, **traits)

    def options(self, given: Options, caller: str, known: Sequence[str] | None = None) -> Options:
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


def estimate(
    method: Method,
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    *,
    return_residual: bool = False,
    **given: Any,
) -> Estimate:
    """Run a method on the arguments of its public function."""
    check_options({"return_residual": return_residual}, {})
    options = method.options(given, method.name)
    with mne.use_log_level(options.get("verbose")), working(f"fitting {method.name}"):
        notes = Notes.for_call(options.get("verbose"))
        place = {key: options[key] for key in ("loose", "zones", "subjects_dir") if key in options}
        head = Head.build(forward, notes, **place)
        response, solution = solve_response(method, head, [evoked], noise_cov, options, notes)
        moments, space, active = all_moments(response, solution), head.space, solution.active
        data = project(moments.vectors, moments.main, space.normals[active], options["pick_ori"])
        stc = make_estimate(
            space, active, data, moments.times[0], 1 / moments.sfreq, options["full"]
        )
        if return_residual:
            return stc, sensor_evokeds(response, solution, response.conditions[0])[1]
    return stc


def solve_response(
    method: Method,
    head: Head,
    recordings: Sequence[Recording],
    noise_cov: mne.Covariance | None,
    options: Options,
    notes: Notes,
) -> tuple[Response, Solution]:
    """Solve the problem that some conditions pose together, with options that were checked."""
    shared = PROBLEM_OPTIONS | RUN_OPTIONS | options
    window = {key: shared[key] for key in PROBLEM_OPTIONS if key != "loose"}
    response = read_response(
        head, recordings, noise_cov, notes, as_given=method.is_linear, **window
    )
    problem = response.problem
    n_times = problem.sensor_data.shape[1]
    check_output(head.space, shared["pick_ori"], shared["full"], n_times)
    if method.dense:
        check_memory(
            32.0 * problem.sensor_gain.shape[1] * n_times,
            f"{method.name} on {len(problem.positions)} sources and {n_times} samples",
            "Use a coarser source space, a shorter window (tmin, tmax) or a sparse method.",
        )
    own = {key: value for key, value in options.items() if key not in PROBLEM_OPTIONS | RUN_OPTIONS}
    solver = partial(method.solve, **method.arguments(response, own, notes))
    if shared["joint"] or method.is_linear:
        solution = solver(problem)
    else:
        solution = _each_sample(solver, problem, shared["n_jobs"])
    if not np.isfinite(solution.moments).all():
        raise RuntimeError(
            f"{method.name} gave NaN or infinite moments. Check the inputs' units and rank."
        )
    if sound := [row for beyond in response.beyond for row in beyond.sound]:
        solution = replace(solution, outliers=np.setdiff1d(solution.outliers, sound))
    doubts = (explained_variance(response, solution, own)[1] for own in response.conditions)
    doubt = next(filter(None, doubts), "")
    comment(
        solution, response.channels.names, notes, _why_empty(response, solution), method.name, doubt
    )
    return response, solution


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
    found: Any,
    names: Sequence[str],
    notes: Notes,
    if_empty: str,
    solver: str = "The sampler",
    doubt: str = "",
) -> None:
    """Tell the user what is unusual about what a solver ``found`` on these channels."""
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
    if not len(found.active):
        notes.warn(if_empty)
