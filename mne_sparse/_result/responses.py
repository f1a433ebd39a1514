"""The measure of an evoked response: time courses, and how well they fit."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import mne
import numpy as np

from .._prepare import quality
from .._prepare.conditions import Condition
from .._prepare.response import Response
from .._solvers.kernels.background import unwhitener
from .._solvers.kernels.least_squares import whitener_without
from .._solvers.types import FloatArray, IntArray, Solution, Source
from .moments import Moments, signed_sizes
from .result import Measure, Result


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
    if solution.factors is not None and len(axes):
        patterns, courses = solution.factors
        weights = np.repeat([c.weight for c in response.conditions], problem.segments)
        sizes = signed_sizes(axes.transpose(0, 2, 1) @ patterns, moments.main, courses / weights)
        filters = np.linalg.lstsq(np.vstack(list(patterns / sizes)), np.vstack(list(operator)))[0]
    whitener, measures = whitener_without(problem.whitener, solution.outliers), []
    for condition in response.conditions:
        measured, residual = sensor_evokeds(response, solution, condition)
        artefact = _artefact(solution, condition) / condition.weight
        total, left = (
            np.sum((whitener @ (e.data - artefact)) ** 2, axis=0) for e in (measured, residual)
        )
        explained, doubt = explained_variance(response, solution, condition)
        measures.append(
            TimeCourses(
                moments=replace(moments.window(condition.columns), times=measured.times),
                operator=axes.transpose(0, 2, 1) @ operator,
                measured=measured,
                residual=residual,
                gof=float(_per_cent(left.sum(), total.sum())),
                gof_times=_per_cent(left, total),
                explained=explained,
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
    share = quality.explained(data[good], (data - model)[good], types)
    beyond = next(
        b for b, c in zip(response.beyond, response.conditions, strict=True) if c is condition
    )
    if beyond.doubt or problem.noise_origin == "data":
        return share, beyond.doubt
    return share, quality.doubt(share, data[good], problem.noise_std[good], types)


def _shares(response: Response, solution: Solution, condition: Condition) -> FloatArray | None:
    """Return the variance of each source's own field, in per cent of that of the data."""
    if solution.factors is None or not len(solution.active):
        return None
    problem, (patterns, courses) = response.problem, solution.factors
    good = ~np.isin(np.arange(len(problem.is_eeg)), solution.outliers)
    types = np.array(response.channels.types)[good].tolist()
    data = problem.sensor_data[:, condition.columns] - _artefact(solution, condition)
    gain = problem.sensor_gain[:, problem.columns(solution.active)]
    fields = problem.projector @ (gain @ patterns.reshape(-1, len(courses)))
    fields *= np.linalg.norm(courses[:, condition.columns], axis=1)
    return np.array([100 - quality.explained(data[good], f[good, None], types) for f in fields.T])


def _prediction(response: Response, solution: Solution, condition: Condition) -> FloatArray:
    problem, moments = response.problem, solution.moments[:, :, condition.columns]
    gain = problem.sensor_gain[:, problem.columns(solution.active)]
    return problem.projector @ (gain @ moments.reshape(-1, moments.shape[2]))


def _artefact(solution: Solution, condition: Condition) -> FloatArray | float:
    return sum((signal[:, condition.columns] for signal in solution.artefacts.values()), 0.0)


def _per_cent(left: FloatArray, total: FloatArray) -> FloatArray:
    return 100 * (total - left) / np.where(total > 0, total, 1)
