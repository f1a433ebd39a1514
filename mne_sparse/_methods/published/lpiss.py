"""LPISS, on MNE's objects."""

from typing import Any

import mne

from ..._prepare.conditions import Recording
from ..._solvers.lpiss import solve_published
from ..._utils.docs import fill_doc
from ..options import in_range, one_of
from ..run import Estimate, Method, estimate
from .variants import Variants

_VARIANTS = Variants(
    solve_published,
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
    %(evoked)s
    %(forward)s
    %(noise_cov)s
    %(variant)s
    %(tmin)s
    %(tmax)s
    %(baseline)s
    %(alpha)s
    penalty : float | None
        The paper's :math:`\lambda`, in noise standard deviations. None is its
        :math:`\sqrt{2 \ln N}`, times ``alpha``; it is lowered if it would delete strong sources.
    p : float
        Exponent of the penalty, above 0 and at most 1. The paper uses 1.
    %(loose)s
    %(depth)s
    %(pick_ori)s
    %(full)s
    %(joint)s
    %(rank)s
    max_iter : int | None
        Most passes: 40 as published, 1000 refined. A solver that has not converged by then warns.
    tol : float | None
        Relative change at which the passes stop: 1e-4 as published, 0.1 refined.
    inner_tol : float | None
        The relative fall at which BFGS ends a pass: 1e-6 as published, 0.01 refined.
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
    _VARIANTS,
    resolve=_VARIANTS.resolve,
    checks={
        "p": in_range(0, 1),
        "penalty": one_of(None) | in_range(0),
        "inner_tol": in_range(0),
    },
)
