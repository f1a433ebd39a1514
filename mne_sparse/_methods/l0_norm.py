"""The papers' methods that count sources, smoothed L0 and 3SCO, on MNE's objects."""

from typing import Any

import mne

from .._prepare.response import Recording
from .._solvers.smoothed_l0 import solve_published as solve_smoothed_l0
from .._solvers.three_sco import solve_published as solve_three_sco
from .._utils.docs import fill_doc
from .options import at_least, in_range, one_of
from .run import Estimate, Method, estimate
from .variants import Variants, pair_of

_SMOOTHED_L0_VARIANTS = Variants(
    solve_smoothed_l0,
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
    penalty : float | None
        The paper's :math:`\lambda`, in noise standard deviations. None is its 1, times ``alpha``.
    order : int
        The Butterworth order :math:`n`.
    cutoff : float
        The cut-off :math:`x_0`, as a share of the source with the largest whitened field.
    tol : float | None
        Relative change at which the steps stop: 1e-6 as published, 0.3 refined.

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
    _SMOOTHED_L0_VARIANTS,
    resolve=_SMOOTHED_L0_VARIANTS.resolve,
    checks={
        "order": at_least(1),
        "cutoff": in_range(0, 1, closed="neither"),
        "penalty": one_of(None) | in_range(0),
    },
)


_THREE_SCO_VARIANTS = Variants(
    solve_three_sco,
    "3SCO",
    "on orthonormalised lead fields and with its pseudo-inverse damped at the noise level",
    {
        "n_particles": (300, 10),
        "patience": (20, 4),
        "acceleration": ((2.0, 2.0), (2.0, 2.0)),
        "tol": (1e-6, 1e-1),
    },
)


@fill_doc
def three_sco(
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
    n_particles: int | None = None,
    patience: int | None = None,
    inertia: tuple[float, float] = (0.9, 0.5),
    acceleration: tuple[float, float] | None = None,
    activation: float = 0.8,
    noise_factor: float | None = None,
    loose: float | str = "auto",
    depth: float | None = 1.0,
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int = 100,
    tol: float | None = None,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find the fewest sources with a particle swarm: solution space sparse coding, 3SCO.

    In the method of :footcite:t:`XuEtAl2010` each particle codes a support :math:`S`, and the swarm
    minimises

    .. math:: \|Y - A_S X_S\| + \lambda |S|.

    See :doc:`/methods/three_sco`.

    Parameters
    ----------
    alpha : float | "auto" | "aic" | "bic"
        Strength of the penalty. "auto" derives it from the noise level, and a number is a multiple
        of that value. "aic" and "bic" choose among six multiples, from 0.5 to 16, by that
        criterion, extended by 2 ln N per source for the choice among N locations.
    penalty : float | None
        The paper's :math:`\lambda`, for data scaled to a root mean square of 1. None is its
        0.1, or its 0.01 above 40 dB, times ``alpha``.
    n_particles : int | None
        Size of the swarm, the paper's :math:`Q`: 300 as published, 10 refined.
    patience : int | None
        Generations without a gain after which the swarm stops, the paper's :math:`D`: 20 as
        published, 4 refined.
    inertia : tuple of float
        Inertia weight of the first and of the last possible generation.
    acceleration : tuple of float | None
        The pulls :math:`c_1, c_2` towards a particle's best code and the swarm's.
        The default is 2 for both.
    activation : float
        Code from which a location is on, the paper's :math:`\epsilon`; between 0 and 1.
    noise_factor : float | None
        In every particle, sources of at most this share of the largest are dropped: the paper's
        :math:`\gamma`. None is its 0.3, or its 0.1 above 40 dB.
    max_iter : int
        Most generations. A swarm that is still improving by then warns.
    tol : float | None
        The least fall in cost that is a gain, the paper's :math:`\delta`: 1e-6 as published, 0.1
        refined.

    Returns
    -------
    %(stc)s
    %(residual)s

    Notes
    -----
    ``variant="published"`` is the paper's swarm and compression, with no descent. A sample takes
    seconds on the paper's 1,300 fixed sources, and about a minute on 5,000 free ones.

    ``variant="refined"`` runs a small swarm for a few generations, and starts this package's
    subset search from its answer. The search accounts for its accuracy, and the amplitudes are
    refitted.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.three_sco(evoked, forward, noise_cov, rng=1)
    """
    return estimate(THREE_SCO, **locals())


THREE_SCO = Method.of(
    three_sco,
    _THREE_SCO_VARIANTS,
    resolve=_THREE_SCO_VARIANTS.resolve,
    checks={
        "alpha": one_of("auto", "aic", "bic") | in_range(0),
        "n_particles": at_least(1),
        "patience": at_least(1),
        "penalty": one_of(None) | in_range(0),
        "inertia": pair_of(in_range(0, 1, closed="both")),
        "acceleration": pair_of(in_range(0, closed="left")),
        "activation": in_range(0, 1, closed="neither"),
        "noise_factor": one_of(None) | in_range(0, 1, closed="left"),
    },
)
