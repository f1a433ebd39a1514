"""LORETA (Pascual-Marqui et al. 1994): the smoothest depth-weighted current."""

import numpy as np
from scipy import sparse

from ..kernels.components import signal_components
from ..kernels.dictionary import block_norms
from ..kernels.smoothness import Kernel, adjacency
from ..kernels.thresholds import (
    multiple_of,
)
from ..types import FloatArray, IntArray, Problem, Solution, Source

#: Local maxima are reported as sources down to this share of the highest, up to this many.
PEAK_SHARE, MAX_PEAKS = 0.5, 10


def solve(problem: Problem, *, alpha: float | str, depth: float | None) -> Solution:
    """Solve a problem; :func:`mne_sparse.loreta` describes the options."""
    kernel = Kernel.from_problem(problem, depth)
    data = signal_components(problem)
    if alpha == "lcurve":
        penalty = kernel.corner(data)
    else:
        penalty = kernel.likeliest(data) * multiple_of(alpha)
    operator = kernel.inverse(penalty) @ problem.whitener
    moments = (operator @ problem.sensor_data).reshape(len(problem.positions), problem.n_orient, -1)
    peaks = _peaks(block_norms(moments), adjacency(problem))
    return Solution(
        active=np.arange(len(moments)),
        moments=moments,
        sources=tuple(Source(int(peak), np.array([peak])) for peak in peaks),
        operator=operator,
        settings={"penalty": penalty},
    )


def _peaks(sizes: FloatArray, links: sparse.csr_array) -> IntArray:
    """Return the highest local maxima, highest first."""
    around = (links * sizes).max(axis=1).toarray().ravel()
    peaks = np.flatnonzero((sizes > around) & (sizes >= PEAK_SHARE * sizes.max()))
    return peaks[np.argsort(-sizes[peaks])][:MAX_PEAKS]
