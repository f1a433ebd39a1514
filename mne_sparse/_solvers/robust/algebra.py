"""Closed forms for many 1 x 1 or 3 x 3 matrices, stored as (d, d, n). LAPACK is 20 times slower."""

import numpy as np

from ..types import FloatArray


def identity(like: FloatArray) -> FloatArray:
    """Return the identity, to broadcast against ``like``."""
    return np.eye(len(like), dtype=like.dtype)[:, :, None]


def gram(x: FloatArray) -> FloatArray:
    """Return XᵀX for each block of an array (rows, d, n)."""
    if x.shape[1] == 1 or x.shape[2] < 1000:
        return np.einsum("kin,kjn->ijn", x, x)
    out = np.empty((3, 3, x.shape[2]), x.dtype)
    for i in range(3):
        out[i, i:] = out[i:, i] = np.einsum("kn,kjn->jn", x[:, i], x[:, i:])
    return out


def inverse_root(a: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the inverse Cholesky factor R, with R A Rᵀ = I, and half the log determinant of A."""
    tiny = 1e-6 * np.einsum("iin->n", a)  # Rounding can push a pivot below zero.
    root = np.zeros_like(a)
    root[0, 0] = r0 = np.maximum(a[0, 0], tiny) ** -0.5
    if len(a) == 1:
        return root, -np.log(r0)
    l10, l20 = a[1, 0] * r0, a[2, 0] * r0
    root[1, 1] = r1 = np.maximum(a[1, 1] - l10 * l10, tiny) ** -0.5
    l21 = (a[2, 1] - l20 * l10) * r1
    root[2, 2] = r2 = np.maximum(a[2, 2] - l20 * l20 - l21 * l21, tiny) ** -0.5
    root[1, 0] = -l10 * r0 * r1
    root[2, 1] = -l21 * r1 * r2
    root[2, 0] = -(l20 * r0 + l21 * root[1, 0]) * r2
    return root, -np.log(r0 * r1 * r2)


def top_eigenvalue(b: FloatArray) -> FloatArray:
    """Return the largest eigenvalue of symmetric matrices, from the roots of the cubic."""
    if len(b) == 1:
        return b[0, 0]
    mean = np.einsum("iin->n", b) / 3
    c = b - mean * identity(b)
    spread = np.sqrt(np.einsum("ijn,ijn->n", c, c) / 6) + 1e-12
    c /= spread
    det = (
        c[0, 0] * (c[1, 1] * c[2, 2] - c[1, 2] ** 2)
        - c[0, 1] * (c[0, 1] * c[2, 2] - 2 * c[1, 2] * c[0, 2])
        - c[1, 1] * c[0, 2] ** 2
    )
    return mean + 2 * spread * np.cos(np.arccos(np.minimum(np.maximum(det / 2, -1), 1)) / 3)


def top_eigenvector(b: FloatArray, value: FloatArray) -> FloatArray:
    """Return the unit eigenvector (d, n) of the largest eigenvalue, ``value``."""
    if len(b) == 1:
        return np.ones_like(b[0])
    # The adjugate of B - value·I is proportional to the eigenvector's outer product.
    c = b / (value + 1e-30) - identity(b)
    square = np.einsum("ijn,jkn->ikn", c, c)
    trace = np.einsum("iin->n", c)
    minors = (trace**2 - np.einsum("iin->n", square)) / 2
    adjugate = square - trace * c + (minors + 1e-12) * identity(b)
    vector = adjugate[:, np.einsum("iin->in", adjugate).argmax(0), np.arange(b.shape[2])]
    return vector / np.sqrt(np.einsum("in,in->n", vector, vector))
