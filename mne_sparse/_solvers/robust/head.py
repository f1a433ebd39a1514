"""The whitened lead fields: all of them in single precision, a shortlist in double."""

from dataclasses import dataclass

import numpy as np

from ..kernels.background import sharpening, unwhitener
from ..types import FloatArray, IntArray, Problem


@dataclass(frozen=True)
class Pool:
    """A shortlist of candidates."""

    locations: IntArray
    gain: FloatArray  # (rank, d, n)
    scatter: FloatArray | None = None  # (3, 3, n)


class Head:
    """Every location's lead field, as an array (rank, d, n_locations)."""

    def __init__(self, problem: Problem, whitener: FloatArray, use_normals: bool) -> None:
        self.problem, self.whitener = problem, whitener
        self.n_locations = len(problem.positions)
        self.gain, self.row_power, self._unit = problem.memo("robust gain", self._whiten)
        self.sharpening = problem.memo("sharpening", lambda: sharpening(problem, whitener))
        self.unwhitener = problem.memo("unwhitener", lambda: unwhitener(problem, whitener))
        self._scatter = problem.memo("robust scatter", self._normals) if use_normals else None

    def _whiten(self) -> tuple[FloatArray, FloatArray, float]:
        problem = self.problem
        gain = problem.sensor_gain
        # A unit of moment that keeps single precision far from overflow.
        unit = 1 / np.abs(self.whitener @ gain[:, :: max(1, gain.shape[1] // 100)]).max()
        by_axis = gain.reshape(len(gain), -1, problem.n_orient).transpose(0, 2, 1)
        columns = np.ascontiguousarray(by_axis, np.float32).reshape(len(gain), -1)
        gain = (unit * self.whitener).astype(np.float32) @ columns
        gain = gain.reshape(len(gain), problem.n_orient, -1)
        if problem.orient_scale is not None:
            gain *= problem.orient_scale.T
        sample = self.pool_gain(np.arange(0, self.n_locations, 1 + self.n_locations // 400), unit)
        return gain, np.einsum("rdn,rdn->rn", sample, sample), unit

    def _normals(self) -> FloatArray | None:
        problem = self.problem
        cortex = (
            problem.cortex() if problem.n_orient == 3 and problem.orient_scale is None else None
        )
        if cortex is None:
            return None
        scatter = np.tile(np.eye(3) / 3, (self.n_locations, 1, 1))
        scatter[: len(cortex.scatter)] = cortex.scatter
        return scatter

    def pool_gain(self, locations: IntArray, unit: float) -> FloatArray:
        """Return the lead fields of some locations, in double precision."""
        problem = self.problem
        columns = problem.columns(locations).reshape(len(locations), -1).T
        gain = (unit * self.whitener) @ problem.sensor_gain.take(columns.ravel(), axis=1)
        gain = gain.reshape(len(gain), *columns.shape)
        if problem.orient_scale is not None:
            gain *= problem.orient_scale[locations].T
        return gain

    def pool(self, locations: IntArray) -> Pool:
        """Return a shortlist."""
        scatter = self._scatter
        if scatter is not None:
            scatter = np.ascontiguousarray(scatter[locations].transpose(1, 2, 0))
        return Pool(locations, self.pool_gain(locations, self._unit), scatter)
