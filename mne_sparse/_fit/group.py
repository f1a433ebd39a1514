"""One set of sources for many subjects."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import mne
import numpy as np

from .._methods.default import ROBUST_L0
from .._methods.run import comment
from .._methods.table import choose
from .._prepare.channels import check_covariance
from .._prepare.quality import explained
from .._result.contrast import LEVEL, warn_if_too_few
from .._result.group import GroupCourses, GroupFit
from .._result.moments import Moments
from .._result.result import Result
from .._solvers.default.effects import Scan, explained_share
from .._solvers.default.pooling import (
    Flexible,
    interpolations,
    only_rows,
    pooled,
    prevalence,
    unmixing,
)
from .._solvers.noise.model import with_noise
from .._solvers.types import FloatArray, Problem, Solution
from .._utils.notes import Notes
from .._utils.progress import working
from .group_method import GroupMethod
from .member import Member, make_member
from .seeds import locate_seeds
from .study import Run, Study, check_effect, common_head, stacked_sensors
from .subjects import name_subjects

_OTHERS = ("forward", "noise_cov", "zones", "subjects_dir")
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
    method: str | Callable[..., Any] = "robust_l0",
    seeds: Any = None,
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
    method : str | callable
        As for :func:`fit_sources`. With "eloreta", "sloreta" or "dspm", the rows are the peaks of
        the group's map, and the time courses are that inverse's moments there.
    seeds : list | None
        MNI positions in mm, or zone names. The default method then fits one dipole for each, in
        this order, and an effect's ``p_value`` is corrected for these places only.
    n_jobs : int | None
        How many subjects to prepare at once, as for :func:`fit_cohort`.
    **options : dict
        Arguments of :func:`fit_sources` and its method, such as ``tmin``, ``tmax`` and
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
    return run_group(subjects, effect, options | {"method": method, "seeds": seeds}, Run(n_jobs))


def run_group(subjects: Any, effect: Any, options: dict[str, Any], run: Run) -> GroupFit:
    """Do :func:`fit_group`, with subjects that may be kept on disk as they finish."""
    options = dict(options)
    name, seeds = options.pop("method", "robust_l0"), options.pop("seeds", None)
    own = {key: value for key, value in options.items() if key not in _OTHERS}
    method = choose(name, own)
    known = [*(key for key in method.defaults if key not in _UNUSED), *_OTHERS]
    named, settings = name_subjects(subjects), method.options(options, "fit_group", known)
    effect = check_effect(effect)
    if seeds is not None and method is not ROBUST_L0:
        raise ValueError("seeds are for the default method. Leave method or seeds out.")
    if len(named) < 2:
        raise ValueError("A group takes at least two subjects. For one, use fit_sources.")
    check_covariance(options.get("noise_cov"))
    place = {key: settings.get(key) for key in _OTHERS}  # A method may have its own zones.
    settings = {key: value for key, value in settings.items() if key not in _OTHERS}
    with mne.use_log_level(settings.pop("verbose")), working("fitting the group"):
        notes, head = (
            Notes.for_call(options.get("verbose")),
            common_head(place, settings["loose"]),
        )
        work = partial(
            make_member, effect=effect, options=options, common=head.space, common_mni=head.mni[0]
        )
        located = [] if seeds is None else locate_seeds(seeds, head, notes, is_group=True)
        settings |= {} if seeds is None else {"seeds": getattr(seeds, "values", seeds)}
        study = Study.gather(head, work, Member, named, run)
        return fit_study(study, effect, GroupMethod(method, settings, located), notes)


def fit_study(study: Study, effect: list[str], how: GroupMethod, notes: Notes) -> GroupFit:
    """Localise the gathered subjects' response or effect, and measure it in each of them."""
    conditions = study.conditions(effect, notes)
    times, effect = _common_times(study, conditions, notes), conditions[: len(effect)]
    head, members = study.head, list(study.members.values())
    shares = [study.shares[name] for name in study.members]
    responses = [
        m.difference(effect, times) if effect else m.pooled(conditions, times) for m in members
    ]
    parts, p_values = pooled(shares, responses), None
    problem = _problem(study, parts, times)
    solution = how.solve(study, problem, notes, bool(effect))
    weights, inverse = how.weights(study, solution), solution.operator
    if effect:
        p_values = _test_effect(study, parts, times, solution, how, notes)
        order = np.arange(len(p_values)) if how.seeds else np.argsort(p_values, kind="stable")
        solution, p_values, weights = only_rows(solution, order), p_values[order], weights[order]
    elif not how.seeds:
        notes.add(
            f"The sources were chosen from {len(members)} subjects' conditions, pooled by their "
            "numbers of trials."
        )
    comment(solution, [], notes, _EMPTY, how.method.name)

    assert solution.factors is not None
    patterns, fields = solution.factors[0], study.fields(solution)
    if how.method.is_linear:
        to_rows = interpolations(study.gain, shares)
        at_peaks = np.vstack(list(patterns)).T @ inverse
        filters = [at_peaks @ own for own in to_rows]
    elif not solution.sources:
        filters = [u[:, :0].T for u in shares]
    elif effect:
        with working("refitting the effect without each subject"):
            filters = _held_out_filters(study, parts, times, shares, fields, how, notes)
    else:
        flexible = Flexible.of(problem, list(solution.sources), fields)
        filters = [flexible.filters(u, r) for u, r in zip(shares, responses, strict=True)]

    contrast = np.full(len(conditions), 1 / len(conditions))
    if effect:
        contrast = np.eye(len(conditions))[0] - np.eye(len(conditions))[1]
    data = [member.unit * member.on(conditions, times) for member in members]
    courses = np.array([own @ rows for own, rows in zip(filters, data, strict=True)])
    # The estimate weighs each row by its probability of existing. The subjects' courses do not.
    mean = weights[:, None] * np.tensordot(contrast, courses.mean(0), 1)
    typical = replace(solution, moments=patterns @ mean, factors=(patterns, mean))
    if how.method.is_linear:
        stacked = np.mean([own @ rows for own, rows in zip(to_rows, data, strict=True)], axis=0)
        whole = inverse @ np.tensordot(contrast, stacked, 1)
        typical = replace(typical, moments=whole.reshape(typical.moments.shape))
    moments = Moments.of(head, typical, times, problem.sfreq)
    units = np.sum(moments.courses * mean, 1) / (np.sum(mean**2, 1) + 1e-300)
    own_courses = np.array([own @ r for own, r in zip(filters, responses, strict=True)])
    info, maps = _scalp(members, shares, fields, conditions, contrast, times, problem.sfreq)
    if info is None:
        signals = fields.T[:, :, None] * (unmixing(fields) @ problem.sensor_data)[:, None]
        maps, types = np.concatenate([[problem.sensor_data], signals]), ["pooled"] * len(fields)
    else:
        types = info.get_channel_types()
    measured, model = maps[0], maps[1:].sum(0)
    measure = GroupCourses(
        moments=moments,
        explained=explained(measured, measured - model, types),
        shares=np.array([100 - explained(measured, own, types) for own in maps[1:]]),
        conditions=conditions,
        time_courses=units[:, None] * courses,
        prevalence=prevalence(own_courses, filters, responses) if len(units) else units,
        counts=np.array([[m.counts[c] for c in conditions] for m in members]),
        effect=effect,
        p_values=p_values,
        scalp_tests=None if effect else _scalp_tests(study, shares, fields, conditions, times),
        info=info,
        scalp=None if info is None else np.stack([measured, model]),
        **study.record(),
    )
    settings = how.settings | {"method": how.method.name, "pick_ori": None, "full": False}
    settings |= {"noise": "subjects", "tmin": times[0], "tmax": times[-1], "nave": len(members)}
    settings |= {"n_channels": len(fields), "whitened_rank": len(fields)}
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


def _test_effect(
    study: Study,
    parts: FloatArray,
    times: FloatArray,
    solution: Solution,
    how: GroupMethod,
    notes: Notes,
) -> FloatArray:
    """Return the p-value of each source of the subjects' differences."""
    scan = Scan.of(parts, times, study.gain, study.head.geometry, how.seeds)
    p_values = scan.source_p_values(study.fields(solution), solution.sources or ())
    notes.add(f"The sources were fitted to {len(parts)} subjects' differences.")
    warn_if_too_few(2.0 ** (1 - len(parts)), len(parts), "the effect", notes)
    if len(p_values) and p_values.min() >= LEVEL:
        notes.warn(
            f"The effect is not significant (p = {p_values.min():.2g}). The table shows where it "
            "would lie, which is no evidence that there is one."
        )
    return p_values


def _held_out_filters(
    study: Study,
    parts: FloatArray,
    times: FloatArray,
    shares: list[FloatArray],
    fields: FloatArray,
    how: GroupMethod,
    notes: Notes,
) -> list[FloatArray]:
    """Return each subject's map to the sources' amplitudes, through fields that others chose.

    A field that was fitted to a subject's noise would find that noise again.
    """
    notes.add("Each subject's time courses keep only the fields that a fit without them found.")
    folds, spans = np.arange(len(parts)) % _N_FOLDS, []
    for fold in range(folds.max() + 1):
        problem = _problem(study, parts[folds != fold], times)
        solution = how.solve(study, problem, Notes(quiet=True), is_effect=True, is_refit=True)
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
) -> tuple[mne.Info | None, FloatArray]:
    """Return the channels that most subjects have; and there the mean data, then each source."""
    counts = Counter(tuple(channel) for member in members for channel in member.channels)
    # With many different caps no channel is most subjects', and the commonest are shown.
    least = min(len(members) // 2 + 1, max(counts.values()) // 2 + 1)
    row = {key: i for i, key in enumerate(key for key, n in counts.items() if n >= least)}
    scalp = np.zeros((1 + fields.shape[1], len(row), len(times)))
    locations = np.zeros((len(row), 12))
    for member, share in zip(members, shares, strict=True):
        data, own = np.tensordot(contrast, member.on(conditions, times), 1), share @ fields
        kept = [i for i, channel in enumerate(member.channels) if tuple(channel) in row]
        rows = [row[tuple(member.channels[i])] for i in kept]
        signals = own.T[:, :, None] * (unmixing(own) @ data)[:, None]
        scalp[:, rows] += member.unwhitener[kept] @ np.concatenate([[data], signals])
        locations[rows] = member.locations[kept]
    names, types, coils = zip(*row, strict=True)
    if len(set(names)) < len(names):
        return None, scalp
    info = mne.create_info(list(names), sfreq, list(types))
    for channel, coil, location in zip(info["chs"], coils, locations, strict=True):
        channel["coil_type"], channel["loc"][:] = coil, location
    return info, scalp / np.array([counts[key] for key in row])[:, None]
