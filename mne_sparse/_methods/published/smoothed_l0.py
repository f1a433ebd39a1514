"""Smoothed L0, on MNE's objects."""

from typing import Any

import mne

from ..._prepare.conditions import Recording
from ..._solvers.smoothed_l0 import solve_published
from ..._utils.docs import fill_doc
from ..options import at_least, in_range, one_of
from ..run import Estimate, Method, estimate
from .variants import Variants

_VARIANTS = Variants(
    solve_published,
    "smoothed L0",
    "from the paper's unregularised LORETA, on orthonormalised lead fields, with a floor under the "
    "misfit in each step and with the entries below its cut-off set to zero",
    {"tol": (1e-6, 0.3)},
)


@fill_doc
def smoothed_l0(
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
    order: int = 2,
    cutoff: float = 0.03,
    loose: float | str = "auto",
    depth: float | None = 1.0,
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int = 1000,
    tol: float | None = None,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find sparse sources by counting them with a Butterworth function.

    The method of :footcite:t:`XuEtAl2009` minimises, by Levenberg-Marquardt,

    .. math:: \|Y - A X\| + \lambda \sum_j G(\|X_j\| / x_0), \qquad
              G(u) = \frac{u^{2n}}{1 + u^{2n}}.

    See :doc:`/methods/smoothed_l0`.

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
        The paper's :math:`\lambda`, in noise standard deviations. None is its 1, times ``alpha``.
    order : int
        The Butterworth order :math:`n`.
    cutoff : float
        The cut-off :math:`x_0`, as a share of the source with the largest whitened field.
    %(loose)s
    %(depth)s
    %(pick_ori)s
    %(full)s
    %(joint)s
    %(rank)s
    %(max_iter)s
    tol : float | None
        Relative change at which the steps stop: 1e-6 as published, 0.3 refined.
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
    ``variant="published"`` descends on all locations from LORETA as the paper prints it. The paper
    has no noise, and with noise this variant fits it with many false sources, and warns.

    ``variant="refined"`` stops that early, and starts this package's subset search from its
    answer. The search accounts for its accuracy, and the amplitudes are refitted.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.smoothed_l0(evoked, forward, noise_cov, order=3)
    """
    return estimate(SMOOTHED_L0, **locals())


SMOOTHED_L0 = Method.of(
    smoothed_l0,
    _VARIANTS,
    resolve=_VARIANTS.resolve,
    checks={
        "order": at_least(1),
        "cutoff": in_range(0, 1, closed="neither"),
        "penalty": one_of(None) | in_range(0),
    },
)
