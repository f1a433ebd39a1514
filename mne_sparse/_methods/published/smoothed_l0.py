"""Smoothed L0, on MNE's objects."""

from typing import Any

import mne

from ..._problem.conditions import Recording
from ..._solvers.refine.smoothed_l0 import solve
from ..options import BOOLEAN, at_least, in_range
from ..run import Estimate, estimate, method


@method(
    solve,
    checks={"order": at_least(1), "cutoff": in_range(0, 1, closed="neither"), "swaps": BOOLEAN},
)
def smoothed_l0(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    order: int = 2,
    cutoff: float = 0.03,
    swaps: bool = True,
    loose: float | str = "auto",
    depth: float | None = 1.0,
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int = 1000,
    tol: float = 1e-6,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find sparse sources by counting them with a Butterworth function.

    The method of :footcite:t:`XuEtAl2009` minimises, by Levenberg-Marquardt,

    .. math:: \frac{1}{2} \|Y - A X\|^2 + \lambda \sum_j G(\|X_j\| / x_0), \qquad
              G(u) = \frac{u^{2n}}{1 + u^{2n}}.

    See :doc:`/methods/smoothed_l0`.

    Parameters
    ----------
    %(evoked)s
    %(forward)s
    %(noise_cov)s
    %(tmin)s
    %(tmax)s
    %(baseline)s
    %(alpha)s
    order : int
        The Butterworth order :math:`n`.
    cutoff : float
        The cut-off :math:`x_0`, as a share of the source with the largest whitened field.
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
      paper has no noise.
    - The start is a lasso, not LORETA, and the cut-off is lowered in stages. :math:`G` is flat
      away from the cut-off, so the paper's start leaves a hundred sources.
    - Sources below the cut-off, or within the noise, are dropped, and the rest refitted.
      Otherwise no entry is zero, and pure noise always gives a source.
    - Sources are dipoles, not charges, with orientations and samples counted together.
    - Restarts (``swaps``) move sources, which a gradient cannot do.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.smoothed_l0(evoked, forward, noise_cov, order=3)  # doctest: +SKIP
    """
    return estimate("smoothed_l0", locals())
