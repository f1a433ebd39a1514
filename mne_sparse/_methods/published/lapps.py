"""LAPPS, on MNE's objects."""

from typing import Any

import mne

from ..._problem.conditions import Recording
from ..._solvers.refine.lapps import solve
from ..options import in_range, one_of
from ..run import Estimate, estimate, method


@method(
    solve,
    checks={
        "alpha": one_of("auto", "aic", "bic") | in_range(0),
        "eta": one_of(None) | in_range(0),
        "p": in_range(0, 1, closed="neither"),
        "epsilon": in_range(0.01, closed="left"),
        "solver": one_of("active_set", "admm"),
    },
)
def lapps(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    eta: float | None = None,
    p: float = 0.5,
    epsilon: float = 1.5,
    solver: str = "active_set",
    loose: float | str = "auto",
    depth: float | None = 1.0,
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int = 5000,
    tol: float = 1e-4,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find sparse sources despite outlying channels: least absolute Lp-penalised solution.

    The method of :footcite:t:`BoreEtAl2019` minimises

    .. math:: \frac{1}{\eta} \|A X - Y\|_{1,\varepsilon} + \sum_j \|X_j\|^p,

    an L1 loss that is smoothed within :math:`\varepsilon` of zero. :func:`fit_sources` also names
    the outlying channels. See :doc:`/methods/lapps`.

    Parameters
    ----------
    %(evoked)s
    %(forward)s
    %(noise_cov)s
    %(tmin)s
    %(tmax)s
    %(baseline)s
    alpha : float | "auto" | "aic" | "bic"
        Strength of the penalty. "auto" derives it from the noise level, and a number is a multiple
        of that value. "aic" and "bic" choose among six multiples, from 0.5 to 16, by that
        criterion, extended by 2 ln N per source for the choice among N locations.
    eta : float | None
        The paper's :math:`\eta`, for residuals and source fields in noise standard deviations.
        None takes it from ``alpha``.
    p : float
        Exponent of the penalty, between 0 and 1.
    epsilon : float
        Width of the smoothing, in noise standard deviations. Near 0 the loss is the plain L1 norm.
    solver : "active_set" | "admm"
        "admm" is the paper's ADMM with half-thresholding, for ``p=0.5``. It can delete the sources
        of its start but not move them, so "active_set" is more accurate, as well as faster.
    %(loose)s
    %(depth)s
    %(pick_ori)s
    %(full)s
    %(joint)s
    %(rank)s
    %(max_iter)s
    %(tol)s
    %(rng)s
    %(n_jobs)s
    %(return_residual)s
    %(verbose)s

    Returns
    -------
    %(stc)s
    %(residual)s

    Notes
    -----
    Departures from the paper:

    - The smoothing is Huber's, and its quadratic part is whitened. So the loss uses the noise
      covariance and ignores the reference, yet a faulty channel stays one outlier.
    - :math:`\eta` follows from the noise level. The paper's rule needs the true sources.
    - Both solvers start from the convex fit with :math:`p = 1`. From zero, ADMM stays at zero.
    - Gross outliers of that convex fit are left out. The concave penalty would let sources
      explain them cheaply.
    - A source's orientations and samples are penalised together, as are a channel's samples.
    - The amplitudes are refitted on the final support, without the outlying channels.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.lapps(evoked, forward, noise_cov, tmin=0.08)  # doctest: +SKIP
    """
    return estimate("lapps", locals())
