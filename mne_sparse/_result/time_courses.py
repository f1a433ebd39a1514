"""Moments over time, and the measure of an evoked response: they, and how well they fit."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import mne
import numpy as np

from .._head.estimates import Estimate, main_orientations, make_estimate, project
from .._head.head import Head
from .._head.zones import agreeing_signs
from .._prepare.response import Condition, Response, doubt_of, explained
from .._solvers.kernels.background import unwhitener
from .._solvers.kernels.least_squares import source_fields, whitener_without
from .._solvers.types import DEEP, FloatArray, IntArray, Solution, Source
from .names import WIDESPREAD
from .result import Measure, Result


@dataclass(frozen=True)
class Moments:
    """Directions are in the head frame, and moments in A·m."""

    times: FloatArray
    sfreq: float
    vectors: FloatArray  # (n_active, 3, n_times)
    main: FloatArray  # (n_active, 3): the axis along which a scalar moment is positive
    source_signs: FloatArray  # (n_active,): the sign with which a location adds to its source
    # Where each source has one time course: that course, and its net moment per unit of it.
    courses: FloatArray | None = None  # (n_sources, n_times)
    directions: FloatArray | None = None  # (n_sources, 3)

    @classmethod
    def of(
        cls, head: Head, solution: Solution, times: FloatArray, sfreq: float, weights: Any = 1.0
    ) -> "Moments":
        """Turn a solution into the head frame. Its samples were multiplied by ``weights``."""
        axes = head.orientation.axes[solution.active]
        vectors = axes.transpose(0, 2, 1) @ solution.moments / weights
        main = axes[:, 0] if axes.shape[1] == 1 else main_orientations(vectors)
        signs = np.ones(len(main))
        if solution.factors is None:
            for source in solution.sources or ():
                if len(rows := np.searchsorted(solution.active, source.members)) > 1:
                    signs[rows] = agreeing_signs(np.einsum("ni,nit->nt", main[rows], vectors[rows]))
            return cls(times, sfreq, vectors, main, signs)
        patterns = _patterns(axes, solution)
        courses = solution.factors[1] / weights
        total = signed_sizes(patterns, main, courses)
        directions = (patterns.sum(0) / total).T
        return cls(times, sfreq, vectors, main, signs, total[:, None] * courses, directions)

    def window(self, samples: slice) -> "Moments":
        """Return some samples, with the same axes and signs."""
        courses = None if self.courses is None else self.courses[:, samples]
        rest = self.main, self.source_signs, courses, self.directions
        return Moments(self.times[samples], self.sfreq, self.vectors[:, :, samples], *rest)

    def component(self, result: Result[Any], vectors: FloatArray, pick_ori: str | None) -> Any:
        """Return the component that ``pick_ori`` names of an array (n_active, 3, ...)."""
        return project(vectors, self.main, result.anatomy.space.normals[result.active], pick_ori)

    def estimate(self, result: Result[Any], data: FloatArray, full: bool = False) -> Estimate:
        """Wrap data at the active locations and these times."""
        space = result.anatomy.space
        return make_estimate(space, result.active, data, self.times[0], 1 / self.sfreq, full)

    def time_courses(self, result: Result[Any]) -> FloatArray:
        """Return the signed total moment of each source, shape (n_sources, n_times)."""
        if self.courses is not None:
            return self.courses
        signed = self.source_signs[:, None] * self.component(result, self.vectors, None)
        courses = [signed[result.rows(source)].sum(0) for source in result.sources]
        return np.reshape(courses, (len(result.sources), len(self.times)))

    def orientations(self, result: Result[Any]) -> FloatArray:
        """Return the direction of each source's net moment, where its time course is positive."""
        directions = self.directions
        if directions is None:
            each = [self.vectors[result.rows(source)].sum(0) for source in result.sources]
            sums = np.reshape(each, (len(each), 3, len(self.times)))
            directions = np.einsum("kit,kt->ki", sums, self.time_courses(result))
        return unit_vectors(directions)

    def columns(
        self, result: Result[Any], explained: float, shares: FloatArray | None = None
    ) -> dict[str, Any]:
        """Return the table's columns of time and size.

        A widespread or deep row has its own of the ``shares`` of the variance, not the fit's.
        """
        courses, sources = self.time_courses(result), result.sources
        peaks = np.abs(courses).argmax(1)
        has_share = [source.kind in (WIDESPREAD, DEEP) for source in sources]
        return {
            "peak_time": self.times[peaks],
            "moment_nam": 1e9 * courses[np.arange(len(courses)), peaks],
            "onset": [source.onset for source in sources],
            "offset": [source.offset for source in sources],
            "mean_nam": 1e9 * courses.mean(1),
            "stability": [source.stability for source in sources],
            "explained": np.where(has_share, np.nan if shares is None else shares, explained),
        }


def _patterns(axes: FloatArray, solution: Solution) -> FloatArray:
    """Return the sources' head-frame moments (n_active + 1, 3, n_sources); the deep ones' last."""
    assert solution.factors is not None
    patterns = np.pad(axes.transpose(0, 2, 1) @ solution.factors[0], ((0, 1), (0, 0), (0, 0)))
    for i, source in enumerate(solution.sources or ()):
        if source.moment is not None:
            patterns[-1, :, i] = source.moment
    return patterns


def signed_sizes(patterns: FloatArray, main: FloatArray, courses: FloatArray) -> FloatArray:
    """Return the total moment of each of the sources' patterns, with its reported sign.

    A source's largest swing is positive. A point is signed as its vertex is in the estimate.
    """
    sizes = np.linalg.norm(patterns, axis=1)
    signs = np.where(courses.max(1) >= -courses.min(1), 1.0, -1.0)
    for i in np.flatnonzero(np.count_nonzero(sizes[: len(main)], axis=0) == 1):
        row = sizes[:, i].argmax()
        signs[i] = np.sign(main[row] @ patterns[row, :, i]) or 1.0
    return signs * sizes.sum(0)


def unit_vectors(vectors: FloatArray) -> FloatArray:
    """Scale rows to unit length; a row of zeros becomes NaN."""
    norms = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(norms > 0, norms, np.nan)


@dataclass(frozen=True)
class TimeCourses(Measure):
    """One condition's moments, its data, and the map from any data to moments."""

    KIND: ClassVar[str] = "evoked"

    moments: Moments
    operator: FloatArray  # (n_active, 3, n_channels): from the channels of ``measured``
    measured: mne.Evoked
    residual: mne.Evoked
    gof: float
    gof_times: FloatArray
    explained: float
    artefacts: list[str] = field(default_factory=list)
    doubt: str = ""
    scale: FloatArray | None = None  # (n_active,): from a moment to the estimate's statistic
    filters: FloatArray | None = None  # (n_sources, n_channels), if each has one time course
    shares: FloatArray | None = None  # (n_sources,): then, per cent of the variance in each

    def columns(self, result: Result[Any]) -> dict[str, Any]:
        """Return the table's columns of time and size."""
        return self.moments.columns(result, self.explained, self.shares)

    def orientations(self, result: Result[Any]) -> FloatArray:
        """Return the direction of each source's positive moment."""
        return self.moments.orientations(result)

    def settings(self) -> dict[str, Any]:
        """Return the condition's window and number of trials."""
        times = self.measured.times
        return {"tmin": times[0], "tmax": times[-1], "nave": self.measured.nave}

    def source_filters(self, sources: tuple[Source, ...], active: IntArray) -> FloatArray:
        """Return the map (n_sources, n_channels) from data to each source's signed moment."""
        if self.filters is not None:
            return self.filters
        moments, shape = self.moments, (len(sources), self.operator.shape[2])
        if moments.directions is None or not sources:
            along_main = np.einsum("ni,nic->nc", moments.main, self.operator)
            signed = moments.source_signs[:, None] * along_main
            rows = [np.searchsorted(active, source.members) for source in sources]
            return np.reshape([signed[own].sum(0) for own in rows], shape)
        # An older file has no filters, but its moments give each source's pattern.
        assert moments.courses is not None
        patterns = np.linalg.lstsq(moments.courses.T, np.vstack(list(moments.vectors)).T)[0].T
        return np.linalg.lstsq(patterns, np.vstack(list(self.operator)))[0]

    def as_estimated(self, result: Result[Any], vectors: FloatArray, pick_ori: str | None) -> Any:
        """Return a component of an array (n_active, 3, ...), in the units of the estimate."""
        data = self.moments.component(result, vectors, pick_ori)
        return data if self.scale is None else (data.T * self.scale).T


def all_moments(response: Response, solution: Solution) -> Moments:
    """Return the moments of all conditions, side by side, so that they share axes and signs."""
    problem = response.problem
    weights = np.repeat([c.weight for c in response.conditions], problem.segments)
    head = response.channels.head
    return Moments.of(head, solution, problem.sample_times, problem.sfreq, weights)


def measure_time_courses(response: Response, solution: Solution) -> list[TimeCourses]:
    """Return each condition's measure, from a solution that has its sources and operator."""
    assert solution.operator is not None
    problem, moments = response.problem, all_moments(response, solution)
    axes = response.channels.head.orientation.axes[solution.active]
    operator = solution.operator.reshape(*axes.shape[:2], len(problem.is_eeg)) @ problem.projector
    operator[:, :, solution.outliers] = 0
    filters = None
    if solution.factors is not None and solution.sources:
        patterns, courses = solution.factors
        weights = np.repeat([c.weight for c in response.conditions], problem.segments)
        sizes = signed_sizes(_patterns(axes, solution), moments.main, courses / weights)
        if (filters := solution.filters) is None:
            filters = np.linalg.lstsq(np.vstack(list(patterns)), solution.operator)[0]
        filters = sizes[:, None] * filters @ problem.projector
        filters[:, solution.outliers] = 0
    whitener, measures = whitener_without(problem.whitener, solution.outliers), []
    for condition in response.conditions:
        measured, residual = sensor_evokeds(response, solution, condition)
        artefact = _artefact(solution, condition) / condition.weight
        total, left = (
            np.sum((whitener @ (e.data - artefact)) ** 2, axis=0) for e in (measured, residual)
        )
        share, doubt = explained_variance(response, solution, condition)
        measures.append(
            TimeCourses(
                moments=replace(moments.window(condition.columns), times=measured.times),
                operator=axes.transpose(0, 2, 1) @ operator,
                measured=measured,
                residual=residual,
                gof=float(_per_cent(left.sum(), total.sum())),
                gof_times=_per_cent(left, total),
                explained=share,
                artefacts=list(solution.artefacts),
                doubt=doubt,
                scale=solution.scale,
                filters=filters,
                shares=_shares(response, solution, condition),
            )
        )
    return measures


def sensor_evokeds(
    response: Response, solution: Solution, condition: Condition
) -> tuple[mne.Evoked, mne.Evoked]:
    """Return the measured window and the residual, both projected and average-referenced."""
    data = response.problem.sensor_data[:, condition.columns]
    measured = condition.evoked.copy()
    with mne.use_log_level("error"):
        # MNE crops at multiples of the sampling interval, which the times need not be.
        start = measured.times[condition.window.start]
        measured.shift_time(0, relative=False)
        measured.crop(*measured.times[condition.window][[0, -1]]).shift_time(start, relative=False)
        measured.info["bads"] = []
        measured.pick(response.channels.names)
    response.channels.placed(measured.info)
    measured.data = data / condition.weight
    residual = measured.copy()
    residual.data = (data - _prediction(response, solution, condition)) / condition.weight
    return measured, residual


def explained_variance(
    response: Response, solution: Solution, condition: Condition
) -> tuple[float, str]:
    """Return the per cent explained, bad channels and artefacts apart, and any doubt."""
    problem = response.problem
    good = ~np.isin(np.arange(len(problem.is_eeg)), solution.outliers)
    data = problem.sensor_data[:, condition.columns] - _artefact(solution, condition)
    # What cleaning removed from the data is removed from the model too.
    model = _prediction(response, solution, condition)
    if len(problem.whitener) < round(np.trace(problem.projector)):
        model = unwhitener(problem, problem.whitener) @ (problem.whitener @ model)
    types = np.array(response.channels.types)[good].tolist()
    share = explained(data[good], (data - model)[good], types)
    beyond = next(
        b for b, c in zip(response.beyond, response.conditions, strict=True) if c is condition
    )
    if beyond.doubt or problem.noise_origin == "data":
        return share, beyond.doubt
    return share, doubt_of(share, data[good], problem.noise_std[good], types)


def _shares(response: Response, solution: Solution, condition: Condition) -> FloatArray | None:
    """Return the variance of each source's own field, in per cent of that of the data."""
    if solution.factors is None or not solution.sources:
        return None
    problem, (patterns, courses) = response.problem, solution.factors
    good = ~np.isin(np.arange(len(problem.is_eeg)), solution.outliers)
    types = np.array(response.channels.types)[good].tolist()
    data = problem.sensor_data[:, condition.columns] - _artefact(solution, condition)
    fields = source_fields(problem, solution.sources, solution.active, patterns)
    fields *= np.linalg.norm(courses[:, condition.columns], axis=1)
    return np.array([100 - explained(data[good], f[good, None], types) for f in fields.T])


def _prediction(response: Response, solution: Solution, condition: Condition) -> FloatArray:
    problem, moments = response.problem, solution.moments[:, :, condition.columns]
    gain = problem.sensor_gain[:, problem.columns(solution.active)]
    model = problem.projector @ (gain @ moments.reshape(-1, moments.shape[2]))
    for i, source in enumerate(solution.sources or ()):
        if source.field is not None and solution.factors is not None:
            model += np.outer(source.field, solution.factors[1][i, condition.columns])
    return model


def _artefact(solution: Solution, condition: Condition) -> FloatArray | float:
    return sum((signal[:, condition.columns] for signal in solution.artefacts.values()), 0.0)


def _per_cent(left: FloatArray, total: FloatArray) -> FloatArray:
    return 100 * (total - left) / np.where(total > 0, total, 1)
