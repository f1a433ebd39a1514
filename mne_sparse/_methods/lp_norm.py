"""The papers' methods with an Lp penalty, LPISS and LAPPS, on MNE's objects."""

from typing import Any

import mne

from .._prepare.response import Recording
from .._solvers.kernels.solution import refine_with_channels
from .._solvers.lapps import solve_published as solve_lapps
from .._solvers.lpiss import solve_published as solve_lpiss
from .._utils.docs import fill_doc
from .options import Check, in_range, one_of
from .run import Estimate, Method, estimate
from .variants import Variants, pair_of

_LPISS_VARIANTS = Variants(
    solve_lpiss,
    "LPISS",
    "from the paper's unregularised LORETA (rescaled only if it leaves no source), with BFGS on a "
    "smooth form of each pass and with a penalty that is capped to keep strong sources",
    {"max_iter": (40, 1000), "tol": (1e-4, 1e-1), "inner_tol": (1e-6, 1e-2)},
)


@fill_doc
def lpiss(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    variant: str = "refined",
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    penalty: float | None = None,
    p: float = 1.0,
    loose: float | str = "auto",
    depth: float | None = 1.0,
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    inner_tol: float | None = None,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find sparse sources by the Lp norm iterative sparse solution, LPISS.

    The method of :footcite:t:`XuEtAl2007` repeats

    .. math:: q = \arg\min_q \|Y - A W q\| + \lambda \sum_j \|q_j\|^p, \qquad X = W q,

    where :math:`W` holds the sizes of the previous sources. See :doc:`/methods/lpiss`.

    Parameters
    ----------
    penalty : float | None
        The paper's :math:`\lambda`, in noise standard deviations. None is its
        :math:`\sqrt{2 \ln N}`, times ``alpha``; it is lowered if it would delete strong sources.
    p : float
        Exponent of the penalty, above 0 and at most 1. The paper uses 1.
    max_iter : int | None
        Most passes: 40 as published, 1000 refined. A solver that has not converged by then warns.
    tol : float | None
        Relative change at which the passes stop: 1e-4 as published, 0.1 refined.
    inner_tol : float | None
        The relative fall at which BFGS ends a pass: 1e-6 as published, 0.01 refined.

    Returns
    -------
    %(stc)s
    %(residual)s

    Notes
    -----
    ``variant="published"`` starts from LORETA as the paper prints it, solves each pass by BFGS and
    penalises x, y and z separately. That start is not regularised, so noise misleads it. If it
    leaves no source it is scaled up and tried again, and the log says so.

    ``variant="refined"`` stops that early, and starts this package's subset search from its
    answer. The search accounts for its accuracy, and the amplitudes are refitted.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.lpiss(evoked, forward, noise_cov, tmin=0.08)
    """
    return estimate(LPISS, **locals())


LPISS = Method.of(
    lpiss,
    _LPISS_VARIANTS,
    resolve=_LPISS_VARIANTS.resolve,
    checks={
        "p": in_range(0, 1),
        "penalty": one_of(None) | in_range(0),
        "inner_tol": in_range(0),
    },
)


_LAPPS_VARIANTS = Variants(
    solve_lapps,
    "LAPPS",
    "on orthonormalised lead fields, with its ADMM started from, and confined to the sources of, a "
    "fit with Huber's loss and p = 1",
    {
        "epsilon": (0.5, 1.5),
        "steps": ((0.99, 1.0), (0.99, 1.0)),
        "max_iter": (20_000, 20_000),
        "tol": (1e-2, 1e-1),
    },
    refine_with_channels,
    "subset search over sources and single channels",
)


@fill_doc
def lapps(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    variant: str = "refined",
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    eta: float | None = None,
    p: float = 0.5,
    epsilon: float | None = None,
    admm_penalty: float | None = None,
    steps: tuple[float, float] | None = None,
    loose: float | str = "auto",
    depth: float | None = 1.0,
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find sparse sources despite outlying channels: least absolute Lp-penalised solution.

    The method of :footcite:t:`BoreEtAl2019` minimises

    .. math:: \frac{1}{\eta} \|A X - Y\|_{1,\varepsilon} + \sum_j \|X_j\|^p,

    an L1 loss that is smoothed within :math:`\varepsilon` of zero. See :doc:`/methods/lapps`.

    Parameters
    ----------
    alpha : float | "auto" | "aic" | "bic"
        Strength of the penalty. "auto" derives it from the noise level, and a number is a multiple
        of that value. "aic" and "bic" choose among six multiples, from 0.5 to 16, by that
        criterion, extended by 2 ln N per source for the choice among N locations.
    eta : float | None
        The paper's :math:`\eta`, for residuals and source fields in noise standard deviations.
        None takes it from ``alpha``.
    p : float
        Exponent of the penalty. Half-thresholding needs the paper's 0.5.
    epsilon : float | None
        Width of the smoothing, in noise standard deviations: 0.5 as published, 1.5 refined. Near 0
        the loss is the plain L1 norm.
    admm_penalty : float | None
        The paper's :math:`\lambda`. None is :math:`1 / \eta \varepsilon`.
    steps : tuple of float | None
        The paper's :math:`r_1` and :math:`r_2`, as shares of the largest safe
        values, :math:`1 / \|A\|^2` and :math:`\varepsilon`. The default is (0.99, 1).
    max_iter : int | None
        Most iterations, by default 20,000. A solver that has not converged by then warns.
    tol : float | None
        The size of the objective's gradient at which ADMM stops: 0.01 as published, 0.1 refined.

    Returns
    -------
    %(stc)s
    %(residual)s

    Notes
    -----
    ``variant="published"`` is the paper's ADMM, on channels scaled by their own noise. It starts
    from a fit with Huber's loss and :math:`p = 1`, because from zero it stays at zero. It names no
    channel.

    ``variant="refined"`` stops that early, and starts this package's subset search from its
    answer. The search may also take single channels. The amplitudes are refitted without those,
    and :func:`fit_sources` names them.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.lapps(evoked, forward, noise_cov, tmin=0.08)
    """
    return estimate(LAPPS, **locals())


LAPPS = Method.of(
    lapps,
    _LAPPS_VARIANTS,
    resolve=_LAPPS_VARIANTS.resolve,
    checks={
        "alpha": one_of("auto", "aic", "bic") | in_range(0),
        "eta": one_of(None) | in_range(0),
        "p": Check(lambda p: in_range(0).passes(p) and p == 0.5, "0.5, as the paper's ADMM needs"),
        "epsilon": in_range(0.01, closed="left"),
        "admm_penalty": one_of(None) | in_range(0),
        "steps": pair_of(in_range(0, 1)),
    },
)
