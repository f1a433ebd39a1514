"""Small dense algebra and random draws, compiled. BLAS is slow at these sizes."""

from typing import Any

import numba
import numpy as np
from numpy.random import Generator

from ...types import FloatArray

#: Sums may be reordered, so that loops are vectorised. Infinities and NaN keep their meaning.
OPTIONS: dict[str, Any] = dict(
    nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"}
)
# A chain allocates nothing, so it counts no references: that would take most of its time.
OPTIONS["_nrt"] = False
_INNER: dict[str, Any] = OPTIONS | dict(no_cpython_wrapper=True, no_cfunc_wrapper=True)
compiled: Any = numba.njit(**_INNER)
inlined: Any = numba.njit(**_INNER, forceinline=True)
#: The numbers in a processor's vector. So many factors also share one logarithm.
BLOCK = 16


@inlined
def below(rng: Generator, n: int) -> int:
    """Draw one of the first n integers."""
    return int(rng.random() * n)


@inlined
def pick(rng: Generator, cumulative: FloatArray, start: int, stop: int) -> int:
    """Draw an index from ``start`` to ``stop`` - 1, given the running sum of the weights."""
    value = cumulative[start] + rng.random() * (cumulative[stop] - cumulative[start])
    size = stop - start
    while size > 1:
        half = size >> 1
        start += half * (cumulative[start + half] <= value)
        size -= half
    return start


@compiled
def normal(rng: Generator) -> float:
    """Draw a standard Gaussian number."""
    return rng.standard_normal()


@compiled
def margin(rng: Generator) -> float:
    """Draw how far a log ratio may fall below zero for its step to be accepted."""
    return rng.standard_exponential()


@inlined
def accepts(rng: Generator, log_ratio: float) -> bool:
    """Decide a Metropolis-Hastings step."""
    return log_ratio + margin(rng) >= 0


@inlined
def dot(a: FloatArray, b: FloatArray) -> float:
    """Return the inner product of two vectors, over the length of the first."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def assign(out: FloatArray, factor: float, values: FloatArray) -> None:
    """Set ``out`` to a multiple of a vector."""
    for i in range(len(out)):
        out[i] = factor * values[i]


@inlined
def add(out: FloatArray, factor: float, values: FloatArray) -> None:
    """Add a multiple of a vector to ``out``."""
    for i in range(len(out)):
        out[i] += factor * values[i]


@inlined
def clear(out: FloatArray) -> None:
    """Set a vector to zero."""
    for i in range(len(out)):
        out[i] = 0


@compiled
def combine(out: FloatArray, weights: FloatArray, rows: FloatArray, n: int) -> None:
    """Set ``out`` to a weighted sum of the first n rows."""
    clear(out)
    for a in range(n):
        add(out, weights[a], rows[a])


@compiled
def multiply(out: FloatArray, matrix: FloatArray, vector: FloatArray) -> None:
    """Set ``out`` to a matrix times a vector."""
    for a in range(len(out)):
        out[a] = dot(vector, matrix[a])


@compiled
def log_bayes_factor(variances: FloatArray, size: float, power: float, match: FloatArray) -> float:
    """Integrate exp(xᵀ match - power xᵀx / 2) over x ~ N(0, size variances). Return its log."""
    total = 0.0
    for start in range(0, len(match), BLOCK):
        product = 1.0
        for i in range(np.uint64(start), np.uint64(min(start + BLOCK, len(match)))):
            growth = 1 + size * variances[i] * power
            total += size * variances[i] * match[i] * match[i] / growth
            product *= growth
        total -= np.log(product)
    return total / 2


@inlined
def cholesky(matrix: FloatArray, n: int, n_rows: int) -> float:
    """Factor the first n columns in place, as L. Return the determinant of L.

    A row y from n up to ``n_rows`` becomes L⁻¹y.
    """
    product = 1.0
    for b in range(n):
        value = matrix[b, b]
        for c in range(b):
            value -= matrix[b, c] * matrix[b, c]
        matrix[b, b] = root = np.sqrt(max(value, 1e-12))
        product, inverse = product * root, 1 / root
        for a in range(b + 1, n_rows):
            value = matrix[a, b]
            for c in range(b):
                value -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = value * inverse
    return product


@compiled
def solve_lower(root: FloatArray, rows: FloatArray, n: int) -> None:
    """Replace the first n rows X by L⁻¹X."""
    for a in range(n):
        for b in range(a):
            add(rows[a], -root[a, b], rows[b])
        factor = 1 / root[a, a]
        for i in range(rows.shape[1]):
            rows[a, i] *= factor


@compiled
def diagonalise(matrix: FloatArray, axes: FloatArray, n: int) -> None:
    """Turn a symmetric n by n matrix into its eigenvalues, by Jacobi's rotations.

    The rows of ``axes`` become its eigenvectors.
    """
    for a in range(n):
        for b in range(n):
            axes[a, b] = a == b
    is_done = False
    while not is_done:
        is_done = True
        for a in range(n):
            for b in range(a):
                if not matrix[a, b] ** 2 > 1e-12 * abs(matrix[a, a] * matrix[b, b]) + 1e-200:
                    continue
                is_done, half = False, (matrix[b, b] - matrix[a, a]) / (2 * matrix[a, b])
                tangent = np.copysign(1.0, half) / (abs(half) + np.sqrt(1 + half * half))
                cos = 1 / np.sqrt(1 + tangent * tangent)
                sin = cos * tangent
                for c in range(n):
                    x, y = matrix[c, a], matrix[c, b]
                    matrix[c, a], matrix[c, b] = cos * x - sin * y, sin * x + cos * y
                    x, y = axes[a, c], axes[b, c]
                    axes[a, c], axes[b, c] = cos * x - sin * y, sin * x + cos * y
                for c in range(n):
                    x, y = matrix[a, c], matrix[b, c]
                    matrix[a, c], matrix[b, c] = cos * x - sin * y, sin * x + cos * y
                matrix[a, b] = matrix[b, a] = 0
