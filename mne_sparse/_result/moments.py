"""Moments over time, at the active locations and summed for each source."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._head.estimates import Estimate, main_orientations, make_estimate, project
from .._head.head import Head
from .._head.time_courses import agreeing_signs
from .._solvers.types import FloatArray, Solution
from .names import WIDESPREAD
from .result import Result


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
        patterns = axes.transpose(0, 2, 1) @ solution.factors[0]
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

        A widespread row has its own of the sources' ``shares`` of the variance, not the fit's.
        """
        courses, sources = self.time_courses(result), result.sources
        peaks = np.abs(courses).argmax(1)
        is_widespread = [source.kind == WIDESPREAD for source in sources]
        return {
            "peak_time": self.times[peaks],
            "moment_nam": 1e9 * courses[np.arange(len(courses)), peaks],
            "onset": [source.onset for source in sources],
            "offset": [source.offset for source in sources],
            "mean_nam": 1e9 * courses.mean(1),
            "stability": [source.stability for source in sources],
            "explained": np.where(is_widespread, np.nan if shares is None else shares, explained),
        }


def signed_sizes(patterns: FloatArray, main: FloatArray, courses: FloatArray) -> FloatArray:
    """Return the total moment of each pattern (n_active, 3, n_sources), with its reported sign.

    A source's largest swing is positive. A point is signed as its vertex is in the estimate.
    """
    sizes = np.linalg.norm(patterns, axis=1)
    signs = np.where(courses.max(1) >= -courses.min(1), 1.0, -1.0)
    for i in np.flatnonzero(np.count_nonzero(sizes, axis=0) == 1):
        row = sizes[:, i].argmax()
        signs[i] = np.sign(main[row] @ patterns[row, :, i]) or 1.0
    return signs * sizes.sum(0)


def unit_vectors(vectors: FloatArray) -> FloatArray:
    """Scale rows to unit length; a row of zeros becomes NaN."""
    norms = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(norms > 0, norms, np.nan)
