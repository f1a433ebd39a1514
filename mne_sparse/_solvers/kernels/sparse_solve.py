"""A well-conditioned sparse positive definite system, with hundreds of right-hand sides."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..types import FloatArray

_LEAST_BLOCK = 64


def factorise(matrix: sparse.sparray) -> Callable[[FloatArray], FloatArray]:
    """Return a function that solves the system for each column of an array.

    The rows are sorted into rings that touch only the next and the last, so that the matrix is
    block tridiagonal and all columns are solved by dense products. A sparse LU passes over its
    factors once for each column, which is several times slower once they outgrow the cache.
    """
    matrix = sparse.csr_array(matrix)
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)[::-1]
    matrix = matrix[order][:, order]
    reach = np.maximum.accumulate(np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])) + 1
    rings, last, inverse = [], slice(0, 0), np.zeros((0, 0))
    while last.stop < len(order):
        stop = max(reach[max(last.stop - 1, 0)], last.stop + _LEAST_BLOCK)
        ring = slice(last.stop, min(stop, len(order)))
        link = matrix[ring, last]
        schur = matrix[ring, ring].toarray() - link @ (link @ inverse).T
        lower = dpotri(dpotrf(schur, lower=True)[0], lower=True)[0]
        inverse = lower + np.tril(lower, -1).T
        rings.append((ring, last, link, inverse))
        last = ring

    def solve(columns: FloatArray) -> FloatArray:
        x = np.ascontiguousarray(columns[order], float)
        for ring, last, link, inverse in rings:
            x[ring] = inverse @ (x[ring] - link @ x[last])
        for (ring, last, link, _), earlier in zip(rings[:0:-1], rings[-2::-1], strict=True):
            x[last] -= earlier[3] @ (link.T @ x[ring])
        return x[np.argsort(order)]

    return solve
