"""How far a source must stand above the noise, and the penalties that say so."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.special import chdtri, expit

from ..types import FloatArray
from .dictionary import Dictionary, block_norms

_T = TypeVar("_T")

#: Chance that pure noise passes the threshold anywhere in the brain.
FALSE_ALARM_RATE = 0.05
#: The multiples of the automatic penalty among which an information criterion chooses.
ALPHAS = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5)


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
