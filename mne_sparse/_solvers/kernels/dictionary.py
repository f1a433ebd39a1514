"""The lead field in the scale on which the papers penalise it, and their thresholds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np
from scipy.special import chdtri, expit

from ..types import FloatArray, IntArray, Problem

#: Orientations with less than this share of a location's power are not raised to unit norm.
SILENT_SHARE = 1e-3
#: Keeps the normal equations of coinciding locations solvable.
JITTER = 1e-12
#: The least tolerance and number of columns for which single precision is worth a try.
_ROUGH, _MANY = 1e-3, 1000
#: The locations whose products with all others are kept.
_REMEMBERED = 32

_T = TypeVar("_T")

#: Chance that pure noise passes the threshold anywhere in the brain.
FALSE_ALARM_RATE = 0.05
#: The multiples of the automatic penalty among which an information criterion chooses.
ALPHAS = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5)


@dataclass(frozen=True)
class Dictionary:
    """Blocks of whitened gain columns, one per location, each of unit spectral norm.

    With free orientation and full depth compensation the blocks are orthonormal, so the norm of
    a block's coefficients is the norm of its whitened field, whatever the axes and units.

    Attributes
    ----------
    atoms : ndarray, shape (rank, n_orient, n_locations)
        The columns.
    to_moments : ndarray, shape (n_locations, n_orient, n_orient)
        Turns a block's coefficients into moments.
    precision : ndarray, shape (n_locations, n_orient, n_orient)
        Quadratic form that gives the squared moment, in units of the moment with which a typical
        location has a field of unit norm. Tangential moments count more if they are loose.
    """

    atoms: FloatArray
    to_moments: FloatArray
    precision: FloatArray

    @classmethod
    def from_problem(cls, problem: Problem, depth: float | None = 1.0) -> "Dictionary":
        """Normalise the whitened gain; ``depth`` is the exponent of the depth compensation."""
        return problem.memo(f"dictionary {depth}", lambda: _normalise(problem, depth or 0.0))

    @cached_property
    def gram(self) -> FloatArray:
        """The products of each block's own columns, shape (n_orient, n_orient, n_locations)."""
        return np.einsum("ran,rbn->abn", self.atoms, self.atoms)

    @cached_property
    def overlaps(self) -> Callable[[int], FloatArray]:
        """The :func:`correlate` of one location's columns. A search returns to a few locations."""
        atoms = self.atoms
        return lru_cache(_REMEMBERED)(lambda location: correlate(atoms, atoms[:, :, location]))

    @property
    def rank(self) -> int:
        """The number of rows."""
        return self.atoms.shape[0]

    @property
    def n_orient(self) -> int:
        """The number of columns in a block."""
        return self.atoms.shape[1]

    @property
    def n_locations(self) -> int:
        """The number of blocks."""
        return self.atoms.shape[2]

    def columns(self, support: IntArray) -> FloatArray:
        """Return some blocks side by side, shape (rank, len(support) * n_orient)."""
        return self.atoms.take(support, axis=2).transpose(0, 2, 1).reshape(self.rank, -1)

    def ridge(self, support: IntArray, power: float) -> FloatArray:
        """Return the weak prior on the moments for data of a given squared norm per column.

        It stops deep locations and silent orientations from fitting noise with huge moments.
        """
        size, width = len(support), self.n_orient
        blocks = np.zeros((size, width, size, width))
        blocks[np.arange(size), :, np.arange(size)] = self.block_ridge(power, support)
        return blocks.reshape(size * width, size * width)

    def block_ridge(self, power: float, support: IntArray | slice = slice(None)) -> FloatArray:
        """Return the diagonal blocks of :meth:`ridge`."""
        # A moment's prior variance is that with which a typical location explains all the data.
        variance = max(power, 1.0)
        return self.precision[support] / variance + JITTER * np.eye(self.n_orient)


def channel_fields(whitener: FloatArray) -> FloatArray:
    """Return the whitened field of an offset in each channel, with norm 1 or else 0."""
    return whitener / np.maximum(np.linalg.norm(whitener, axis=0), np.finfo(float).tiny)


def correlate(atoms: FloatArray, vectors: FloatArray) -> FloatArray:
    """Return the products of vectors (rank, n) with all atoms, shape (n, n_orient, n_blocks)."""
    rank, width, size = atoms.shape
    return (vectors.T @ atoms.reshape(rank, width * size)).reshape(vectors.shape[1], width, size)


def weighted_gram(
    gain: FloatArray, variances: FloatArray, ridge: float, tol: float = 0.0
) -> FloatArray:
    """Return ``gain @ diag(variances) @ gain.T + ridge * I``, whose inverse may be off by ``tol``.

    Single precision takes half the time, and is kept if its rounding is within that.
    """
    rank, largest = len(gain), variances.max() or 1.0
    is_rough = tol >= _ROUGH and len(variances) >= _MANY
    for kind in (np.float32, np.float64) if is_rough else (np.float64,):
        scaled = np.empty((rank + -rank % 8, len(variances)), kind)  # BLAS likes whole registers.
        scaled[rank:] = 0
        np.multiply(gain, np.sqrt(variances / largest), out=scaled[:rank])
        system = largest * (scaled @ scaled.T)[:rank, :rank].astype(float) + ridge * np.eye(rank)
        if kind is np.float32:
            values = np.linalg.eigvalsh(system)
            if np.finfo(kind).eps * values[-1] < tol * values[0]:
                break
    return system


def block_norms(coefs: FloatArray) -> FloatArray:
    """Return the Frobenius norm of each block of coefficients (n_blocks, n_orient, n_columns)."""
    return np.sqrt(np.einsum("ijk,ijk->i", coefs, coefs))


def _normalise(problem: Problem, depth: float) -> Dictionary:
    width = problem.n_orient
    blocks = np.asarray(problem.gain, float).reshape(len(problem.gain), -1, width)
    blocks = np.ascontiguousarray(blocks.mT)
    gram = np.einsum("ran,rbn->nab", blocks, blocks)
    power = np.einsum("nii->n", gram)
    typical = np.median(power[power > 0])
    power = np.maximum(power, JITTER * typical)
    floor = (SILENT_SHARE if width > 1 else JITTER) * power[:, None, None] * np.eye(width)
    whiten = np.linalg.inv(np.linalg.cholesky(gram + floor)).mT
    to_moments = whiten.copy()
    if problem.orient_scale is not None:
        to_moments *= problem.orient_scale[:, :, None]
    top = np.linalg.eigvalsh(to_moments.mT @ gram @ to_moments)[:, -1]
    scale = (power / power.max()) ** ((1 - depth) / 2) / np.sqrt(np.maximum(top, SILENT_SHARE))
    to_moments *= scale[:, None, None]
    return Dictionary(
        atoms=np.einsum("ran,ban->rbn", blocks, np.ascontiguousarray(to_moments.T)),
        to_moments=to_moments,
        precision=(typical / width * scale**2)[:, None, None] * (whiten.mT @ whiten),
    )


def with_channels(dictionary: Dictionary, whitener: FloatArray) -> Dictionary:
    """Append one block per channel: the whitened field of an offset in it, padded with zeros."""
    rank, n_channels = whitener.shape
    width = dictionary.n_orient
    atoms = np.zeros((rank, width, n_channels))
    atoms[:, 0] = channel_fields(whitener)
    nothing = np.zeros((n_channels, width, width))
    return Dictionary(
        np.concatenate([dictionary.atoms, atoms], axis=2),
        np.concatenate([dictionary.to_moments, nothing]),
        np.concatenate([dictionary.precision, nothing]),
    )


def multiple_of(alpha: float | str) -> float:
    """Return the factor on the automatic penalty; 1 for ``"auto"``."""
    return 1.0 if isinstance(alpha, str) else float(alpha)


def chi2_threshold(dof: int, n_candidates: int) -> float:
    """Return the fall in misfit that unit noise rarely gives any of a number of candidates."""
    return float(chdtri(dof, FALSE_ALARM_RATE / n_candidates))


def lp_penalty(price: float, p: float, knee: float, n_columns: int) -> float:
    """Return the Lp penalty under which a source must stand out as far as ``price`` says.

    Near a good fit the loss is a parabola with the mean curvature of the smoothed L1 loss, and
    its slope has the variance of the clipped noise.
    """
    sizes = np.sqrt(chdtri(n_columns, (np.arange(200) + 0.5) / 200))
    clipped = np.minimum(sizes, knee)
    curvature = np.mean(sizes * clipped) / n_columns
    threshold = np.sqrt(price * np.mean(clipped**2) / n_columns) / curvature
    # The proximal map of lambda |x|^p jumps from 0 at this threshold.
    return float(curvature * (threshold / (2 - p)) ** (2 - p) * (2 - 2 * p) ** (1 - p))


def half_threshold(coefs: FloatArray, weight: float) -> FloatArray:
    r"""Apply the proximal map of :math:`t \sqrt{\|x\|}` to each block (Xu et al. 2012)."""
    norms = block_norms(coefs)
    kept = norms > 1.5 * weight ** (2 / 3)
    angle = np.arccos(weight / 4 * (norms[kept] / 3) ** -1.5)
    factor = np.zeros(len(coefs))
    factor[kept] = 2 / 3 * (1 + np.cos(2 / 3 * (np.pi - angle)))
    return coefs * factor[:, None, None]


def butterworth(ratio: FloatArray, order: int) -> FloatArray:
    """Return :math:`G(u) = u^{2n} / (1 + u^{2n})` of Xu et al. 2009, without overflow."""
    return expit(2 * order * np.log(np.maximum(ratio, 1e-100)))


def select_multiple(
    alpha: float | str,
    dictionary: Dictionary,
    data: FloatArray,
    fit: Callable[[float], _T],
    judge: Callable[[_T], tuple[int, float]],
) -> tuple[float, _T]:
    """Fit at the multiple that ``alpha`` gives, or at the best by extended AIC or BIC.

    ``judge`` returns a fit's number of sources and its misfit. Each source pays for its
    coefficients and, in the extension, 2 ln N for having been picked among N locations.
    """
    if alpha not in ("aic", "bic"):
        return multiple_of(alpha), fit(multiple_of(alpha))
    size, n_coefs = data.size, dictionary.n_orient * data.shape[1]
    per_coef = 2.0 if alpha == "aic" else np.log(size)
    per_source = per_coef * n_coefs + 2 * np.log(dictionary.n_locations)

    def criterion(candidate: tuple[float, _T]) -> float:
        count, misfit = judge(candidate[1])
        # -2 log likelihood, for a noise variance that is unknown but at least 1.
        deviance = misfit if misfit <= size else size * (1 + np.log(misfit / size))
        return float(deviance + per_source * count)

    return min(((multiple, fit(multiple)) for multiple in ALPHAS), key=criterion)
