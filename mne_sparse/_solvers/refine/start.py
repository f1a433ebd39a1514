"""The lasso from which the refined methods start."""

import numpy as np

from ..kernels.compressed import CompressedProblem
from ..kernels.group_lasso import BlockFit, group_lasso
from ..types import FloatArray

#: The first pass is generous, because later passes can only delete. Share of the threshold.
FIRST_PASS = 1 / 2
#: Without noise the threshold is negligible. The first pass uses at least this share of the data.
FIRST_PASS_FLOOR = 1e-3


def first_penalty(data: FloatArray, price: float) -> float:
    """Return the penalty of the lasso from which the non-convex methods start."""
    return float(max(FIRST_PASS * np.sqrt(price), FIRST_PASS_FLOOR * np.linalg.norm(data)))


def first_pass(
    compressed: CompressedProblem, price: float, weights: float | FloatArray = 1.0
) -> BlockFit:
    """Fit that lasso, favouring locations by weights of at most 1."""
    return group_lasso(
        compressed.dictionary.atoms,
        compressed.data,
        first_penalty(compressed.data, price) / weights,
        tol=1e-3,
    )
