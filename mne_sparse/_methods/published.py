"""The five published methods."""

from os import PathLike
from typing import Any

import mne

from .._problem.prepare import Recording
from .._solvers import lapps as lapps_solver
from .._solvers import lpiss as lpiss_solver
from .._solvers import smoothed_l0 as smoothed_l0_solver
from .._solvers import three_sco as three_sco_solver
from .._solvers import zone_sbl as zone_sbl_solver
from .options import BOOLEAN, Check, at_least, in_range, one_of
from .run import Estimate, estimate, method

_CRITERION = one_of("auto", "aic", "bic") | in_range(0)
_FRACTION = in_range(0, 1, closed="neither")
_SHARE = in_range(0, 1, closed="left")
_INERTIA = Check(
    lambda x: (
        isinstance(x, tuple | list)
        and len(x) == 2
        and all(map(in_range(0, 1, closed="both").passes, x))
    ),
    "a pair (first, last) of numbers from 0 to 1",
)


@method(
    lpiss_solver.solve,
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


@method(
    smoothed_l0_solver.solve, checks={"order": at_least(1), "cutoff": _FRACTION, "swaps": BOOLEAN}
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


@method(
    lapps_solver.solve,
    checks={
        "alpha": _CRITERION,
        "eta": one_of(None) | in_range(0),
        "p": _FRACTION,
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


@method(
    three_sco_solver.solve,
    checks={
        "alpha": _CRITERION,
        "n_particles": at_least(1),
        "patience": at_least(1),
        "inertia": _INERTIA,
        "activation": _FRACTION,
        "noise_factor": _SHARE,
    },
)
def three_sco(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    n_particles: int = 30,
    patience: int = 4,
    inertia: tuple[float, float] = (0.9, 0.5),
    activation: float = 0.8,
    noise_factor: float = 0.0,
    loose: float | str = "auto",
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int = 100,
    rng: Any = 0,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find the fewest sources with a particle swarm: solution space sparse coding, 3SCO.

    In the method of :footcite:t:`XuEtAl2010` each particle codes a support :math:`S`, and the swarm
    minimises

    .. math:: \|Y - A_S X_S\|^2 + \lambda |S|.

    See :doc:`/methods/three_sco`.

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
    n_particles : int
        Size of the swarm, the paper's :math:`Q`.
    patience : int
        Generations without a gain after which the swarm stops, the paper's :math:`D`.
    inertia : tuple of float
        Inertia weight of the first and of the last possible generation.
    activation : float
        Code from which a location is on, the paper's :math:`\epsilon`; between 0 and 1.
    noise_factor : float
        Sources whose moment is at most this share of the largest are dropped at the end, the
        paper's :math:`\gamma`. It uses 0.1 without noise and 0.3 at 20 dB.
    %(loose)s
    %(pick_ori)s
    %(full)s
    %(joint)s
    %(rank)s
    max_iter : int
        Most generations. A swarm that is still improving by then warns.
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

    - The data are whitened, the misfit is squared and :math:`\lambda` follows from the noise.
    - A particle tries at most 16 locations, half of them random. The paper's particles switch on
      more locations than there are channels, and then fit any noise.
    - Backward elimination prunes each particle, in place of the noise factor.
    - In each generation some particles descend by moving and adding sources. So 30 particles
      do, where the paper needs 300.
    - Codes stay within [0, 1] and the first velocities are centred on zero.
    - A weak prior on the moments keeps near-silent sources from fitting noise.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.three_sco(evoked, forward, noise_cov, rng=1)  # doctest: +SKIP
    """
    return estimate("three_sco", locals())


@method(
    zone_sbl_solver.solve,
    checks={"basis": one_of("svd", "cartesian"), "n_components": at_least(1), "threshold": _SHARE},
    dense=True,
)
def zone_sbl(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    zones: Any,
    subjects_dir: str | PathLike[str] | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    basis: str = "svd",
    n_components: int = 12,
    threshold: float = 0.2,
    loose: float | str = "auto",
    pick_ori: str | None = None,
    full: bool = False,
    joint: bool = True,
    rank: str | dict[str, int] | None = None,
    max_iter: int = 2000,
    tol: float = 1e-4,
    n_jobs: int | None = None,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Estimate:
    r"""Find the active anatomical zones by sparse Bayesian learning.

    The method of :footcite:t:`SahaEtAl2017` gives each zone a few current patterns with fields
    :math:`K_z`, and maximises the likelihood of the data under the covariance

    .. math:: C = \sigma^2 I + \sum_z \gamma_z K_z K_z^T.

    The estimate covers the active zones; it does not resolve the current within one.
    :func:`fit_sources` gives one row per zone. See :doc:`/methods/zone_sbl`.

    Parameters
    ----------
    %(evoked)s
    %(forward)s
    %(noise_cov)s
    %(zones)s
    %(subjects_dir)s
    %(tmin)s
    %(tmax)s
    %(baseline)s
    %(alpha)s
    basis : "svd" | "cartesian"
        The patterns. "svd" takes the leading principal components of the zone's fields.
        "cartesian" is the paper's: a uniform current along x, y and z, which does not fit the
        folded cortex. With fixed orientation it is one uniform current along the normals.
    n_components : int
        Patterns per zone, for "svd".
    threshold : float
        Zones below this share of the strongest are dropped. Strength is the norm of the whitened
        field for "svd", and the moment per member, as in the paper, for "cartesian".
    %(loose)s
    %(pick_ori)s
    %(full)s
    %(joint)s
    %(rank)s
    %(max_iter)s
    tol : float
        Change of twice the log likelihood, per temporal component, at which the updates stop.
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

    - The default basis is "svd", because cortical currents follow the normals.
    - There is one variance per zone, not per axis, so the axes do not matter.
    - The noise level is learnt too, but is never below the covariance's.
    - A zone must raise the likelihood by a price, which ``alpha`` scales. The paper's relative
      threshold alone finds a zone in pure noise.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.zone_sbl(evoked, forward, noise_cov, zones="aparc")  # doctest: +SKIP
    """
    return estimate("zone_sbl", locals())
