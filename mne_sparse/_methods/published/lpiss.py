"""LPISS, on MNE's objects."""

from typing import Any

import mne

from ..._problem.conditions import Recording
from ..._solvers.refine.lpiss import solve
from ..options import BOOLEAN, in_range, one_of
from ..run import Estimate, estimate, method


@method(
    solve,
    checks={"p": in_range(0, 1), "init": one_of("lasso", "loreta"), "swaps": BOOLEAN},
)
def lpiss(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    p: float = 1.0,
    init: str = "lasso",
    swaps: bool = True,
    loose: float | str = "auto",
    depth: float | None = 1.0,
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int = 1000,
    tol: float = 1e-4,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find sparse sources by the Lp norm iterative sparse solution, LPISS.

    The method of :footcite:t:`XuEtAl2007` repeats

    .. math:: q = \arg\min_q \frac{1}{2} \|Y - A W q\|^2 + \lambda \sum_j \|q_j\|^p, \qquad X = W q,

    where :math:`W` holds the sizes of the previous sources. See :doc:`/methods/lpiss`.

    Parameters
    ----------
    %(evoked)s
    %(forward)s
    %(noise_cov)s
    %(tmin)s
    %(tmax)s
    %(baseline)s
    %(alpha)s
    p : float
        Exponent of the penalty, above 0 and at most 1. The paper uses 1.
    init : "lasso" | "loreta"
        Weights of the first pass: flat, or the LORETA estimate as in the paper.
    swaps : bool
        Whether to restart from nearby supports (sources moved, dropped or added) for as long as
        the objective falls. False stops at the first local minimum, as the paper does.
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

    - The data are whitened, the misfit is squared and :math:`\lambda` follows from the noise. The
      paper's values depend on the units of its lead field.
    - The first pass has flat weights. LORETA's amplitudes are so small that sources get deleted.
    - An exact active-set solver replaces BFGS, which makes no exact zeros.
    - A source's orientations and samples are penalised together, so the axes do not matter.
    - Restarts (``swaps``) move sources, which reweighting cannot do.
    - The amplitudes are refitted on the final support, to undo the shrinkage.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.lpiss(evoked, forward, noise_cov, tmin=0.08)  # doctest: +SKIP
    """
    return estimate("lpiss", locals())
