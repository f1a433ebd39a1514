"""One set of sources for many subjects."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import mne
import numpy as np

from .._methods.default import ROBUST_L0, make_config
from .._methods.run import comment
from .._prepare.channels import check_covariance
from .._prepare.quality import explained
from .._result.contrast import LEVEL, warn_if_too_few
from .._result.group import GroupCourses, GroupFit
from .._result.moments import Moments
from .._result.result import Result
from .._solvers.default.config import Config
from .._solvers.default.effects import Scan, explained_share
from .._solvers.default.pooling import Flexible, only_rows, pooled, prevalence, unmixing
from .._solvers.default.response import solve
from .._solvers.noise.model import with_noise
from .._solvers.types import FloatArray, Problem, Solution
from .._utils.notes import Notes
from .._utils.progress import working
from .member import Member, make_member
from .study import Run, Study, check_effect, common_head, stacked_sensors
from .subjects import name_subjects

_OTHERS = ("forward", "noise_cov", "zones", "subjects_dir", "method")
_UNUSED = ("pick_ori", "full", "joint", "n_jobs")
_EMPTY = (
    "No source stands out from the differences between the subjects, so the estimate is empty. "
    "Check the window, and that the subjects' events and channels mean the same."
)
# An effect is fitted again so many times, each without some subjects, for their time courses.
_N_FOLDS = 5


def fit_group(
    subjects: Mapping[Any, Any] | Sequence[Any],
    *,
    effect: tuple[str, str] | None = None,
    n_jobs: int | None = None,
    **options: Any,
) -> GroupFit:
    """Find one set of sources for a group, with time courses for each subject and condition.

    The evidence of all subjects is pooled, each with their own sensors, noise and head. A subject
    that fails is reported and costs no other its result. See :ref:`groups`.

    Parameters
    ----------
    subjects : dict | list
        As for :func:`fit_cohort`. Conditions are matched by name. For sessions, give each subject
        a dict such as ``{"pre": file, "post": file}``.
    effect : tuple of str | None
        Two conditions. The sources are then those of the first minus the second, each with a
        ``p_value``. None finds those of all conditions pooled.
    n_jobs : int | None
        How many subjects to prepare at once, as for :func:`fit_cohort`.
    **options : dict
        Arguments of :func:`fit_sources` and its default method, such as ``tmin``, ``tmax`` and
        ``zones``. The sources lie on fsaverage, or on a ``forward`` given here for all subjects.

    Returns
    -------
    group : GroupFit
        The sources and their time courses in A·m; :meth:`GroupFit.contrast` tests them.

    Examples
    --------
    >>> group = mne_sparse.fit_group(files, tmin=0)
    >>> len(group.contrast("target", "standard").query("p_value < 0.05"))
    1
    """
    return run_group(subjects, effect, options, Run(n_jobs))


def run_group(subjects: Any, effect: Any, options: dict[str, Any], run: Run) -> GroupFit:
    """Do :func:`fit_group`, with subjects that may be kept on disk as they finish."""
    known = [*(key for key in ROBUST_L0.defaults if key not in _UNUSED), *_OTHERS]
    named, settings = name_subjects(subjects), ROBUST_L0.options(options, "fit_group", known)
    effect = check_effect(effect)
    if options.get("method", "robust_l0") != "robust_l0":
        raise ValueError("fit_group runs the default method only. For another, use fit_cohort.")
    if len(named) < 2:
        raise ValueError("A group takes at least two subjects. For one, use fit_sources.")
    check_covariance(options.get("noise_cov"))
    settings = {key: value for key, value in settings.items() if key not in _OTHERS}
    with mne.use_log_level(settings.pop("verbose")), working("fitting the group"):
        notes, head = (
            Notes.for_call(options.get("verbose")),
            common_head(options, settings["loose"]),
        )
        work = partial(
            make_member, effect=effect, options=options, common=head.space, common_mni=head.mni[0]
        )
        study = Study.gather(head, work, Member, named, run)
        return fit_study(study, effect, settings, notes)


def fit_study(study: Study, effect: list[str], settings: dict[str, Any], notes: Notes) -> GroupFit:
    """Localise the gathered subjects' response or effect, and measure it in each of them."""
    conditions = study.conditions(effect, notes)
    times, effect = _common_times(study, conditions, notes), conditions[: len(effect)]
    head, members = study.head, list(study.members.values())
    shares = [study.shares[name] for name in study.members]
    responses = [
        m.difference(effect, times) if effect else m.pooled(conditions, times) for m in members
    ]
    parts, config = pooled(shares, responses), make_config(head, settings)
    problem, p_values = _problem(study, parts, times), None
    if effect:
        solution, p_values = _solve_effect(study, parts, times, config, settings["rng"], notes)
        fields = study.fields(solution)
        with working("refitting the effect without each subject"):
            filters = _held_out_filters(
                study, parts, times, shares, fields, config, settings["rng"]
            )
    else:
        solution = solve(problem, head.geometry, config, settings["rng"])
        notes.add(
            f"The sources were chosen from {len(members)} subjects' conditions, pooled by their "
            "numbers of trials."
        )
        fields, filters = study.fields(solution), [u[:, :0].T for u in shares]
        if solution.sources:
            flexible = Flexible.of(problem, list(solution.sources), fields)
            filters = [flexible.filters(u, r) for u, r in zip(shares, responses, strict=True)]
    comment(solution, [], notes, _EMPTY)

    assert solution.factors is not None
    contrast = np.full(len(conditions), 1 / len(conditions))
    if effect:
        contrast = np.eye(len(conditions))[0] - np.eye(len(conditions))[1]
    pairs = list(zip(members, filters, strict=True))
    courses = np.array([m.unit * own @ m.on(conditions, times) for m, own in pairs])
    mean, patterns = np.tensordot(contrast, courses.mean(0), 1), solution.factors[0]
    typical = replace(solution, moments=patterns @ mean, factors=(patterns, mean))
    moments = Moments.of(head, typical, times, problem.sfreq)
    units = np.sum(moments.courses * mean, 1) / (np.sum(mean**2, 1) + 1e-300)
    own_courses = np.array([own @ r for own, r in zip(filters, responses, strict=True)])
    left = problem.sensor_data - fields @ solution.factors[1]
    info, scalp = _scalp(members, shares, fields, conditions, contrast, times, problem.sfreq)
    share = explained(problem.sensor_data, left, ["pooled"] * len(left))
    if info is not None and scalp is not None:
        share = explained(scalp[0], scalp[0] - scalp[1], info.get_channel_types())
    measure = GroupCourses(
        moments=moments,
        explained=share,
        conditions=conditions,
        time_courses=units[:, None] * courses,
        prevalence=prevalence(own_courses, filters, responses) if len(units) else units,
        counts=np.array([[m.counts[c] for c in conditions] for m in members]),
        effect=effect,
        p_values=p_values,
        scalp_tests=None if effect else _scalp_tests(study, shares, fields, conditions, times),
        info=info,
        scalp=scalp,
        **study.record(),
    )
    settings = settings | {"method": "robust_l0", "pick_ori": None, "full": False}
    settings |= {"noise": "subjects", "tmin": times[0], "tmax": times[-1], "nave": len(members)}
    settings |= {"n_channels": len(left), "whitened_rank": len(left)}
    settings |= {"effect": effect} if effect else {}
    return GroupFit(Result.of(head, solution, measure, [], settings, notes))


def _common_times(study: Study, conditions: list[str], notes: Notes) -> FloatArray:
    """Return the times that most subjects have. The other subjects fail."""
    members = {n: m for n, m in study.members.items() if n not in study.failures}
    spans = {n: np.array([m.times[c][[0, -1]] for c in conditions]) for n, m in members.items()}
    usual = np.median(np.vstack(list(spans.values())), axis=0) if spans else np.zeros(2)
    for name, own in spans.items():
        if np.max((own - usual) * [1, -1]) > 0.1 * np.ptp(usual) + 0.005:
            study.failures[name] = (
                f"Its data do not cover the others' {usual[0]:.3g} to {usual[1]:.3g} s. Set tmin "
                "and tmax to what all subjects have."
            )
    study.drop_failures(notes)
    axes = [member.times[c] for member in study.members.values() for c in conditions]
    times = min(axes, key=lambda t: len(t) / (np.ptp(t) or 1e-9) * (1 + 1e-9 * len(t)))
    half = np.ptp(times) / max(len(times) - 1, 1) / 2 + 1e-6 if len(times) > 1 else 0.005
    start, stop = max(t[0] for t in axes), min(t[-1] for t in axes)
    times = times[(times >= start - half) & (times <= stop + half)]
    if any(len(t) != len(times) or np.abs(t - times).max() > 1e-6 for t in axes):
        notes.add("The subjects' samples differ, and were interpolated to the coarsest.")
    return times


def _problem(study: Study, parts: FloatArray, times: FloatArray) -> Problem:
    """Return the problem of the sum of some subjects' parts, which are its trials."""
    n, sfreq = len(parts), (len(times) - 1) / np.ptp(times) if len(times) > 1 else 1000.0
    problem = Problem.of(
        stacked_sensors(study.gain, np.eye(len(study.gain))),
        study.head.geometry,
        sensor_data=parts.sum(0),
        sfreq=float(sfreq),
        segments=(len(times),),
        times=times,
        trials=((parts - parts.mean(0)) * np.sqrt(n / max(n - 1, 1)),),
    )
    return with_noise(problem)


def _solve_effect(
    study: Study, parts: FloatArray, times: FloatArray, config: Config, rng: Any, notes: Notes
) -> tuple[Solution, FloatArray]:
    """Return the sources of the subjects' differences, and their p-values."""
    geometry, problem = study.head.geometry, _problem(study, parts, times)
    solution = solve(problem, geometry, config, rng, is_present=True)
    scan = Scan.of(parts, times, study.gain, geometry)
    p_values = scan.source_p_values(study.fields(solution), solution.sources or ())
    notes.add(
        f"The sources were chosen from {len(parts)} subjects' differences. Each subject's time "
        "courses keep only the fields that a fit without that subject found."
    )
    warn_if_too_few(2.0 ** (1 - len(parts)), len(parts), "the effect", notes)
    if p_values.min() >= LEVEL:
        notes.warn(
            f"The effect is not significant (p = {p_values.min():.2g}). The table shows where it "
            "would lie, which is no evidence that there is one."
        )
    return only_rows(solution, order := np.argsort(p_values, kind="stable")), p_values[order]


def _held_out_filters(
    study: Study,
    parts: FloatArray,
    times: FloatArray,
    shares: list[FloatArray],
    fields: FloatArray,
    config: Config,
    rng: Any,
) -> list[FloatArray]:
    """Return each subject's map to the sources' amplitudes, through fields that others chose.

    A field that was fitted to a subject's noise would find that noise again.
    """
    folds = np.arange(len(parts)) % _N_FOLDS
    config, spans = replace(config, most_chains=config.n_chains), []
    for fold in range(folds.max() + 1):
        problem = _problem(study, parts[folds != fold], times)
        solution = solve(problem, study.head.geometry, config, rng, is_present=True)
        spans.append(study.fields(solution))
    return [
        unmixing(u @ fields) @ (u @ spans[fold]) @ unmixing(u @ spans[fold])
        for u, fold in zip(shares, folds, strict=True)
    ]


def _scalp_tests(
    study: Study,
    shares: list[FloatArray],
    fields: FloatArray,
    conditions: list[str],
    times: FloatArray,
) -> FloatArray:
    """Test each pair of conditions over the whole brain, and what the sources leave of it."""
    tests = np.ones((len(conditions), len(conditions), 3))
    for a, b in combinations(range(len(conditions)), 2):
        pair = [conditions[a], conditions[b]]
        parts = pooled(
            shares, [member.difference(pair, times) for member in study.members.values()]
        )
        scan = Scan.of(parts, times, study.gain, study.head.geometry)
        if (p_value := scan.p_value()) < LEVEL:
            share = explained_share(parts, parts - fields @ unmixing(fields) @ parts)
            tests[a, b] = tests[b, a] = p_value, scan.without(fields).p_value(), share
    return tests


def _scalp(
    members: list[Member],
    shares: list[FloatArray],
    fields: FloatArray,
    conditions: list[str],
    contrast: FloatArray,
    times: FloatArray,
    sfreq: float,
) -> tuple[mne.Info | None, FloatArray | None]:
    """Return the channels that most subjects have, and the mean data and model at each."""
    counts = Counter(tuple(channel) for member in members for channel in member.channels)
    # With many different caps no channel is most subjects', and the commonest are shown.
    least = min(len(members) // 2 + 1, max(counts.values()) // 2 + 1)
    row = {key: i for i, key in enumerate(key for key, n in counts.items() if n >= least)}
    scalp, locations = np.zeros((2, len(row), len(times))), np.zeros((len(row), 12))
    for member, share in zip(members, shares, strict=True):
        data, own = np.tensordot(contrast, member.on(conditions, times), 1), share @ fields
        kept = [i for i, channel in enumerate(member.channels) if tuple(channel) in row]
        rows = [row[tuple(member.channels[i])] for i in kept]
        scalp[:, rows] += member.unwhitener[kept] @ np.stack([data, own @ unmixing(own) @ data])
        locations[rows] = member.locations[kept]
    names, types, coils = zip(*row, strict=True)
    if len(set(names)) < len(names):
        return None, None
    info = mne.create_info(list(names), sfreq, list(types))
    for channel, coil, location in zip(info["chs"], coils, locations, strict=True):
        channel["coil_type"], channel["loc"][:] = coil, location
    return info, scalp / np.array([counts[key] for key in row])[:, None]
