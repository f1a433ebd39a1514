"""A source's field μ = B m under a Gaussian likelihood, with its moment m integrated out."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ...types import FloatArray
from .model import Dictionary
from .numerics import add, cholesky, clear, compiled, inlined, normal


class Target(NamedTuple):
    """The likelihood exp(yᵀμ - μᵀ(diag(d) - UᵀU)μ / 2), in single precision."""

    linear: FloatArray  # y, (r,)
    weights: FloatArray  # d, (r,), and then -1 for each row that U can have
    others: FloatArray  # U, (at most K + 6, r)


class Moment(NamedTuple):
    """The posterior N(A⁻¹q, A⁻¹) of a moment of 3 entries, or of 6 for a pair."""

    block: FloatArray  # B before it is scaled, and then BUᵀ: (6, r + K + 6), single precision
    scales: FloatArray  # What gives each part's B unit length, (2,)
    root: FloatArray  # The Cholesky factor L of A, and in the next row L⁻¹q: (7, 7)


@inlined
def _load(dictionary: Dictionary, n: int, skull: float, block: FloatArray) -> float:
    """Write candidate n's fields into the first rows of ``block``. Return their scale."""
    candidate, change, total = dictionary.candidates[n], np.float32(skull), np.float32(1e-30)
    gain, disc = dictionary.gain[candidate.location], dictionary.discs[candidate.disc]
    first, second, third = _row(candidate, 0), _row(candidate, 1), _row(candidate, 2)
    for i in range(gain.shape[2]):
        x = gain[0, 0, i] + change * gain[0, 1, i]
        y = gain[1, 0, i] + change * gain[1, 1, i]
        z = gain[2, 0, i] + change * gain[2, 1, i]
        w = disc[0, i] + change * disc[1, i]
        block[0, i] = a = first[0] * x + first[1] * y + first[2] * z + first[3] * w
        block[1, i] = b = second[0] * x + second[1] * y + second[2] * z + second[3] * w
        block[2, i] = c = third[0] * x + third[1] * y + third[2] * z + third[3] * w
        total += a * a + b * b + c * c
    return 1 / np.sqrt(total)


@inlined
def _row(candidate: Any, a: int) -> tuple[float, float, float, float]:
    """Return a row of a candidate's mixture as numbers, which stay in the processor's registers."""
    mixture = candidate.mixture
    return mixture[a, 0], mixture[a, 1], mixture[a, 2], mixture[a, 3]


@inlined
def _project(block: FloatArray, vector: FloatArray) -> tuple[Any, Any, Any]:
    """Return the products of three rows with a vector."""
    a = b = c = np.float32(0)
    for i in range(len(vector)):
        a += vector[i] * block[0, i]
        b += vector[i] * block[1, i]
        c += vector[i] * block[2, i]
    return a, b, c


@inlined
def _gram(
    left: FloatArray, right: FloatArray, weights: FloatArray, scale: float, out: FloatArray
) -> None:
    """Write the weighted products of three rows with three others."""
    aa = ab = ac = ba = bb = bc = ca = cb = cc = np.float32(0)
    for i in range(len(weights)):
        a, b, c = weights[i] * left[0, i], weights[i] * left[1, i], weights[i] * left[2, i]
        x, y, z = right[0, i], right[1, i], right[2, i]
        aa, ab, ac = aa + a * x, ab + a * y, ac + a * z
        ba, bb, bc = ba + b * x, bb + b * y, bc + b * z
        ca, cb, cc = ca + c * x, cb + c * y, cc + c * z
    out[0, 0], out[0, 1], out[0, 2] = scale * aa, scale * ab, scale * ac
    out[1, 0], out[1, 1], out[1, 2] = scale * ba, scale * bb, scale * bc
    out[2, 0], out[2, 1], out[2, 2] = scale * ca, scale * cb, scale * cc


@compiled
def log_likelihood(
    dictionary: Dictionary,
    one: int,
    two: int,
    skull: float,
    target: Target,
    n_others: int,
    out: Moment,
) -> float:
    """Return the likelihood of a part or a pair, and write the posterior of its moment.

    That is (qᵀA⁻¹q - log |AΣ|) / 2, with A = Σ⁻¹ + BᵀPB and q = Bᵀy. The parts of a pair have half
    the variance each, and are correlated.
    """
    rank, root, n_parts = len(target.linear), out.root, 1 + (two >= 0)
    weights, size = target.weights[: rank + n_others], 3 * n_parts
    precision = 1.0 if two < 0 else 2 / (1 - dictionary.pair_correlation**2)
    for side in range(n_parts):
        at, block = 3 * side, out.block[3 * side :]
        out.scales[side] = scale = _load(dictionary, two if side else one, skull, block)
        a, b, c = _project(block, target.linear)
        root[size, at], root[size, at + 1], root[size, at + 2] = scale * a, scale * b, scale * c
        for i in range(rank, len(weights)):
            block[0, i], block[1, i], block[2, i] = _project(block, target.others[i - rank])
        _gram(block, block, weights, scale**2, root[at:, at:])
        for i in range(at, at + 3):
            root[i, i] += precision
    if two < 0:
        determinant = cholesky(root, 3, 4)
    else:
        _gram(out.block[3:], out.block, weights, out.scales[0] * out.scales[1], root[3:])
        for i in range(3):
            root[3 + i, i] -= precision * dictionary.pair_correlation
        determinant = cholesky(root, 6, 7) / (2 * precision * np.sqrt(2 * precision))
    squares = 0.0
    for i in range(size):
        squares += root[size, i] ** 2
    return squares / 2 - np.log(determinant)


@compiled
def draw_moment(
    rng: Generator, dictionary: Dictionary, source: Any, target: Target, n_others: int, out: Moment
) -> None:
    """Draw a source's moment from its posterior."""
    log_likelihood(dictionary, source.one, source.two, source.skull, target, n_others, out)
    size, root = 3 if source.two < 0 else 6, out.root
    for a in range(size - 1, -1, -1):
        value = root[size, a] + normal(rng)
        for b in range(a + 1, size):
            value -= root[b, a] * source.moment[b]
        source.moment[a] = value / root[a, a]


@compiled
def add_part(
    dictionary: Dictionary, source: Any, side: int, block: FloatArray, out: FloatArray
) -> float:
    """Add one part's B m to ``out``, and return its scale. ``block`` is overwritten."""
    scale = _load(dictionary, source.two if side else source.one, source.skull, block)
    for a in range(3):
        add(out, scale * source.moment[3 * side + a], block[a])
    return scale


@compiled
def model_field(dictionary: Dictionary, source: Any, block: FloatArray, out: FloatArray) -> None:
    """Write a source's field without its error, B m. ``block`` is overwritten."""
    clear(out)
    for side in range(1 + (source.two >= 0)):
        add_part(dictionary, source, side, block, out)
