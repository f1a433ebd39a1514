"""The papers' baselines that MNE lacks."""

from typing import Any

import mne

from .._prepare.conditions import Recording
from .._solvers.baselines import solve_focuss, solve_lasso, solve_loreta
from .._utils.docs import fill_doc
from .options import in_range, one_of
from .run import Estimate, Method, estimate, without_rng


@fill_doc
def focuss(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    loose: float | str = "auto",
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int = 2000,
    tol: float = 1e-4,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find sparse sources by the focal underdetermined system solver, FOCUSS.

    Starting from LORETA, the method of :footcite:t:`GorodnitskyRao1997` repeats
    :math:`X = W (A W)^+ Y`, where :math:`W` holds the sizes of the previous sources. It is a
    baseline: its answer depends strongly on that start. See :doc:`/methods/baselines`.

    Parameters
    ----------
    %(evoked)s
    %(forward)s
    %(noise_cov)s
    %(tmin)s
    %(tmax)s
    %(baseline)s
    %(alpha)s
    %(loose)s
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
    The pseudo-inverse has a ridge of ``alpha`` times the noise variance. At the end, sources within
    the noise are dropped and the rest are refitted.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.focuss(evoked, forward, noise_cov, tmin=0.08)
    """
    return estimate(FOCUSS, **locals())


@fill_doc
def loreta(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    loose: float | str = "auto",
    depth: float | None = 1.0,
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find the smoothest current by low resolution electromagnetic tomography, LORETA.

    The method of :footcite:t:`PascualMarquiEtAl1994` minimises
    :math:`\|Y - A X\|^2 + \lambda \|B D X\|^2`, where :math:`B` is a discrete Laplacian and
    :math:`D` holds the norms of the lead fields. See :doc:`/methods/baselines`.

    Parameters
    ----------
    %(evoked)s
    %(forward)s
    %(noise_cov)s
    %(tmin)s
    %(tmax)s
    %(baseline)s
    alpha : float | "auto" | "lcurve"
        Strength of the penalty. "auto" maximises the marginal likelihood, and a number is a
        multiple of that value. "lcurve" takes the corner of the L-curve.
    %(loose)s
    %(depth)s
    %(pick_ori)s
    %(full)s
    %(joint)s
    %(rank)s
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
    The estimate is not sparse: it covers every location, even for pure noise. The table of
    :func:`fit_sources` lists its highest local maxima.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.loreta(evoked, forward, noise_cov, tmin=0.08)
    """
    return estimate(LORETA, **locals())


@fill_doc
def lasso(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    loose: float | str = "auto",
    depth: float | None = 1.0,
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int = 200,
    tol: float = 1e-6,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find sparse sources by the lasso, or minimum L1 norm.

    The method of :footcite:t:`Tibshirani1996` minimises
    :math:`\frac{1}{2} \|Y - A X\|^2 + \lambda \sum_j \|X_j\|`, here with each source's orientations
    and samples in one group. See :doc:`/methods/baselines`.

    Parameters
    ----------
    %(evoked)s
    %(forward)s
    %(noise_cov)s
    %(tmin)s
    %(tmax)s
    %(baseline)s
    %(alpha)s
    %(loose)s
    %(depth)s
    %(pick_ori)s
    %(full)s
    %(joint)s
    %(rank)s
    %(max_iter)s
    tol : float
        Relative violation of the optimality conditions at which the iterations stop.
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
    The amplitudes are the lasso's own, so they are too small, and one source is often shared among
    neighbouring locations.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.lasso(evoked, forward, noise_cov, alpha=2.0)
    """
    return estimate(LASSO, **locals())


FOCUSS = Method.of(focuss, solve_focuss, arguments=without_rng)

LORETA = Method.of(
    loreta,
    solve_loreta,
    checks={"alpha": one_of("auto", "lcurve") | in_range(0)},
    dense=True,
    arguments=without_rng,
)

LASSO = Method.of(lasso, solve_lasso, arguments=without_rng)
