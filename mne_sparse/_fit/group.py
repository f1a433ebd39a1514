"""One set of sources for many subjects."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import mne
import numpy as np

from .._methods.run import INPUTS, Options
from .._methods.table import choose
from .._prepare.channels import check_covariance
from .._prepare.response import Response, explained
from .._result.group import GroupCourses, GroupFit
from .._result.time_courses import Moments
from .._solvers.default.config import Config
from .._solvers.kernels.least_squares import existence, take, unmixing, with_factors
from .._solvers.noise.model import with_noise
from .._solvers.types import FloatArray, Problem, Solution
from .._stats.linear_model import LEVEL, warn_if_too_few
from .._stats.pooling import Flexible, interpolations, pooled, prevalence
from .._stats.scan import Scan, explained_share
from .._utils.notes import Notes
from .._utils.progress import working
from .member import Member, make_member
from .pipeline import Measured, Observed, find_sources, fit
from .seeds import check_separable
from .study import Run, Study

_UNUSED = ("pick_ori", "full", "joint", "n_jobs")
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
    given = dict(options)
    name = given.pop("method", "robust_l0")
    method = choose(name, {key: value for key, value in given.items() if key not in INPUTS})
    known = dict.fromkeys([*(key for key in method.defaults if key not in _UNUSED), *INPUTS])
    asked = Options.of(method, "fit_group", given, list(known))
    check_covariance(asked.noise_cov)
    with asked.running("fitting the group") as notes:
        prepare = partial(make_member, options=given)
        study = Study.gather(subjects, effect, prepare, Member, asked, run, notes)
        return GroupFit(*fit(_observe(study, asked, notes), asked, notes))


def _observe(study: Study, options: Options, notes: Notes) -> "_Pooled":
    """Pool the gathered subjects' responses, or their differences between two conditions."""
    conditions = study.conditions(notes)
    times, effect = _common_times(study, conditions, notes), conditions[: len(study.effect)]
    check_separable(len(study.seeds), study.gain)
    responses = [
        member.difference(effect, times) if effect else member.pooled(conditions, times)
        for member in study.members.values()
    ]
    parts = pooled(list(study.shares.values()), responses)
    response, known = _response(study, parts, times), dict[str, Any]()
    if options.method.is_default:  # An effect is tested afterwards, source by source.
        config = study.config(options)
        known = dict(config=config, seeds=study.seeds, is_present=bool(effect))
        if not (effect or study.seeds):
            known["is_absent"] = _few_have_no_response(study, parts, times, config)
    settings = dict(pick_ori=None, full=False, tmin=times[0], tmax=times[-1], nave=len(parts))
    return _Pooled(
        evidence=response,
        known=known,
        settings=settings | ({"effect": effect} if effect else {}),
        study=study,
        conditions=conditions,
        effect=effect,
        times=times,
        responses=responses,
        parts=parts,
    )


@dataclass(frozen=True, kw_only=True)
class _Pooled(Observed):
    """A group's response or effect, and each subject's."""

    IF_EMPTY = (
        "No source stands out from the differences between the subjects, so the estimate is empty. "
        "Check the window, and that the subjects' events and channels mean the same."
    )

    evidence: Response
    study: Study
    conditions: list[str]
    effect: list[str]
    times: FloatArray
    responses: list[FloatArray]  # Each subject's, in its own rows.
    parts: FloatArray  # (n_subjects, n_rows, n_times): the same in the stacked rows

    def measure(self, found: Solution, options: Options, notes: Notes) -> Measured:
        """Test an effect's sources, and take each subject's time courses."""
        study, problem, p_values = self.study, self.evidence.problem, None
        members, shares = list(study.members.values()), list(study.shares.values())
        rows = self._one_field_each(found, options)
        weights: FloatArray = np.ones(len(rows.sources or ()))
        if options.method.is_default:
            weights = existence(rows, study.fields(rows))
        if self.effect:
            p_values = self._test_effect(rows, notes)
            order = np.arange(len(p_values)) if study.seeds else np.argsort(p_values, kind="stable")
            rows, p_values, weights = take(rows, order), p_values[order], weights[order]
        elif not study.seeds:
            notes.add(
                f"The sources were chosen from {len(members)} subjects' conditions, pooled by "
                "their numbers of trials."
            )
        assert rows.factors is not None and rows.operator is not None
        patterns, fields = rows.factors[0], study.fields(rows)
        filters = self._filters(rows, fields, options, notes)
        data = [member.unit * member.on(self.conditions, self.times) for member in members]
        courses = np.array([own @ signals for own, signals in zip(filters, data, strict=True)])

        # The estimate weighs each row by its probability of existing. The subjects' courses do not.
        mean = weights[:, None] * np.tensordot(self._contrast, courses.mean(0), 1)
        typical = replace(rows, moments=patterns @ mean, factors=(patterns, mean))
        if options.method.is_linear:
            pairs = zip(interpolations(study.gain, shares), data, strict=True)
            stacked = np.mean([own @ signals for own, signals in pairs], axis=0)
            whole = rows.operator @ np.tensordot(self._contrast, stacked, 1)
            typical = replace(typical, moments=whole.reshape(typical.moments.shape))
        moments = Moments.of(study.head, typical, self.times, problem.sfreq)
        assert moments.courses is not None
        units = np.sum(moments.courses * mean, 1) / (np.sum(mean**2, 1) + 1e-300)
        own_courses = np.array([own @ r for own, r in zip(filters, self.responses, strict=True)])

        info, maps, types = self._scalp(fields)
        measured, model = maps[0], maps[1:].sum(0)
        measure = GroupCourses(
            moments=moments,
            explained=explained(measured, measured - model, types),
            shares=np.array([100 - explained(measured, own, types) for own in maps[1:]]),
            conditions=self.conditions,
            time_courses=units[:, None] * courses,
            prevalence=prevalence(own_courses, filters, self.responses) if len(units) else units,
            counts=np.array([[m.counts[c] for c in self.conditions] for m in members]),
            effect=self.effect,
            p_values=p_values,
            scalp_tests=None if self.effect else self._scalp_tests(fields),
            info=info,
            scalp=None if info is None else np.stack([measured, model]),
            **study.record(),
        )
        return rows, [measure]

    @property
    def _contrast(self) -> FloatArray:
        """The weight of each condition in what the estimate shows."""
        each = np.eye(len(self.conditions))
        return each[0] - each[1] if self.effect else each.mean(0)

    def _one_field_each(self, found: Solution, options: Options) -> Solution:
        """Return any method's sources with one field each, as the default method's have."""
        if options.method.is_default:
            return found
        if (count := len(found.sources or ())) > len(self.study.gain):
            raise ValueError(
                f"{options.method.name} gave {count} sources, and the subjects' sensors can "
                f"separate at most {len(self.study.gain)}. Use a sparser method."
            )
        # A stacked row is no channel, so what a method calls a bad one has no name.
        return with_factors(replace(found, outliers=np.zeros(0, int)))

    def _test_effect(self, rows: Solution, notes: Notes) -> FloatArray:
        """Return the p-value of each source of the subjects' differences."""
        study, n_subjects = self.study, len(self.parts)
        scan = Scan.of(self.parts, self.times, study.gain, study.head.geometry, study.seeds)
        p_values = scan.source_p_values(study.fields(rows), rows.sources or ())
        notes.add(f"The sources were fitted to {n_subjects} subjects' differences.")
        warn_if_too_few(2.0 ** (1 - n_subjects), n_subjects, "the effect", notes)
        if len(p_values) and p_values.min() >= LEVEL:
            notes.warn(
                f"The effect is not significant (p = {p_values.min():.2g}). The table shows where "
                "it would lie, which is no evidence that there is one."
            )
        return p_values

    def _filters(
        self, rows: Solution, fields: FloatArray, options: Options, notes: Notes
    ) -> list[FloatArray]:
        """Return each subject's map from its own rows to the sources' amplitudes."""
        assert rows.factors is not None
        shares = list(self.study.shares.values())
        if options.method.is_linear:
            at_peaks = np.vstack(list(rows.factors[0])).T @ rows.operator
            return [at_peaks @ own for own in interpolations(self.study.gain, shares)]
        if not rows.sources:
            return [share[:, :0].T for share in shares]
        if self.effect:
            with working("refitting the effect without each subject"):
                return self._held_out_filters(fields, options, notes)
        flexible = Flexible.of(self.evidence.problem, list(rows.sources), fields)
        return [flexible.filters(u, r) for u, r in zip(shares, self.responses, strict=True)]

    def _held_out_filters(
        self, fields: FloatArray, options: Options, notes: Notes
    ) -> list[FloatArray]:
        """Return each subject's map to the sources' amplitudes, through fields that others chose.

        A field that was fitted to a subject's noise would find that noise again.
        """
        notes.add("Each subject's time courses keep only the fields that a fit without them found.")
        study, known = self.study, dict(self.known)
        if config := known.get("config"):  # Only fields are used, so no confidence need be precise.
            known["config"] = replace(config, most_chains=config.n_chains)
        folds, spans = np.arange(len(self.parts)) % _N_FOLDS, []
        for fold in range(folds.max() + 1):
            response = _response(study, self.parts[folds != fold], self.times)
            found = find_sources(response, options, Notes(quiet=True), **known)
            spans.append(study.fields(self._one_field_each(found, options)))
        return [
            unmixing(u @ fields) @ (u @ spans[fold]) @ unmixing(u @ spans[fold])
            for u, fold in zip(study.shares.values(), folds, strict=True)
        ]

    def _scalp_tests(self, fields: FloatArray) -> FloatArray:
        """Test each pair of conditions over the whole brain, and what the sources leave of it."""
        study, conditions = self.study, self.conditions
        tests = np.ones((len(conditions), len(conditions), 3))
        for a, b in combinations(range(len(conditions)), 2):
            pair = [conditions[a], conditions[b]]
            differences = [member.difference(pair, self.times) for member in study.members.values()]
            parts = pooled(list(study.shares.values()), differences)
            scan = Scan.of(parts, self.times, study.gain, study.head.geometry)
            if (p_value := scan.p_value()) < LEVEL:
                share = explained_share(parts, parts - fields @ unmixing(fields) @ parts)
                tests[a, b] = tests[b, a] = p_value, scan.without(fields).p_value(), share
        return tests

    def _scalp(self, fields: FloatArray) -> tuple[mne.Info | None, FloatArray, list[str]]:
        """Return the channels that most subjects have; the mean data there, then each source; and
        the channels' types. If a name stands for different channels, the stacked rows serve."""
        members, problem = list(self.study.members.values()), self.evidence.problem
        counts = Counter(tuple(channel) for member in members for channel in member.channels)
        # With many different caps no channel is most subjects', and the commonest are shown.
        least = min(len(members) // 2 + 1, max(counts.values()) // 2 + 1)
        row = {key: i for i, key in enumerate(key for key, n in counts.items() if n >= least)}
        names, types, coils = zip(*row, strict=True)
        if len(set(names)) < len(names):
            return None, _with_parts(problem.sensor_data, fields), ["pooled"] * len(fields)
        scalp = np.zeros((1 + fields.shape[1], len(row), len(self.times)))
        locations = np.zeros((len(row), 12))
        for member, share in zip(members, self.study.shares.values(), strict=True):
            data = np.tensordot(self._contrast, member.on(self.conditions, self.times), 1)
            kept = [i for i, channel in enumerate(member.channels) if tuple(channel) in row]
            rows = [row[tuple(member.channels[i])] for i in kept]
            scalp[:, rows] += member.unwhitener[kept] @ _with_parts(data, share @ fields)
            locations[rows] = member.locations[kept]
        info = mne.create_info(list(names), problem.sfreq, list(types))
        for channel, coil, location in zip(info["chs"], coils, locations, strict=True):
            channel["coil_type"], channel["loc"][:] = coil, location
        return info, scalp / np.array([counts[key] for key in row])[:, None], list(types)


def _with_parts(data: FloatArray, fields: FloatArray) -> FloatArray:
    """Return some data (n_rows, n_times), followed by the part of them that each field has."""
    return np.concatenate([[data], fields.T[:, :, None] * (unmixing(fields) @ data)[:, None]])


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


def _response(study: Study, parts: FloatArray, times: FloatArray) -> Response:
    """Return the sum of some subjects' parts as a response, whose trials they are."""
    n, sfreq = len(parts), (len(times) - 1) / np.ptp(times) if len(times) > 1 else 1000.0
    problem = Problem.of(
        study.sensors(np.eye(len(study.gain))),
        study.head.geometry,
        sensor_data=parts.sum(0),
        sfreq=float(sfreq),
        segments=(len(times),),
        times=times,
        trials=((parts - parts.mean(0)) * np.sqrt(n / max(n - 1, 1)),),
    )
    return Response(study.channels(len(study.gain)), [], with_noise(problem), [])


def _few_have_no_response(
    study: Study, parts: FloatArray, times: FloatArray, config: Config
) -> bool:
    """Test subjects who are too few for the sampler's own sign flips, at the level they allow."""
    if 2.0 ** (2 - len(parts)) < config.false_alarms:
        return False
    scan = Scan.of(parts, times, study.gain, study.head.geometry)
    return scan.p_value() > max(config.false_alarms, 2.0 ** (1 - len(parts)))
