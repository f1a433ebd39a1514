"""The baselines: those of the papers that MNE lacks, and MNE's eLORETA, sLORETA and dSPM."""

from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._prepare.response import Recording, Response
from .._prepare.sensors import Channels
from .._solvers.baselines import solve_focuss, solve_lasso, solve_loreta
from .._solvers.kernels.background import unwhitener
from .._solvers.types import FloatArray, IntArray, Problem, Solution, Source
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .options import in_range, one_of
from .run import PROBLEM_OPTIONS, RUN_OPTIONS, Arguments, Estimate, Method, estimate, without_rng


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
    alpha : float | "auto" | "lcurve"
        Strength of the penalty. "auto" maximises the marginal likelihood, and a number is a
        multiple of that value. "lcurve" takes the corner of the L-curve.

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
    tol : float
        Relative violation of the optimality conditions at which the iterations stop.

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


# A peak is the largest value within so many metres, and at least this share of the map's.
_PEAK_RADIUS, _PEAK_SHARE, _MOST_PEAKS = 0.025, 0.5, 20
# The default regularisation, and each method's default depth weighting, by its name in MNE.
LAMBDA2 = 1 / 9
DEPTHS = {"eLORETA": None, "sLORETA": None, "dSPM": 0.8}


def linear_inverse(
    name: str, channels: Channels, cov: FloatArray, lambda2: float, depth: float | None
) -> tuple[FloatArray, FloatArray | None]:
    """Return the map (n_locations, n_orient, n_channels) to moments, and any normalisation."""
    from mne.minimum_norm import apply_inverse, make_inverse_operator

    names, forward, oriented = channels.names, channels.head.forward, channels.head.orientation
    with mne.use_log_level("error"):
        info = channels.info()
        info["bads"] = []
        unit = mne.EvokedArray(np.eye(len(names)), info).add_proj(channels.projs)
        if channels.is_eeg.any():
            unit.set_eeg_reference(projection=True)
        noise = mne.Covariance(cov, names, [], unit.info["projs"], 10_000)
        inverse = make_inverse_operator(
            unit.info, forward, noise, loose=oriented.loose, depth=depth
        )

        def kernel(method: str) -> FloatArray:
            pick_ori = "vector" if oriented.loose else None
            data = apply_inverse(unit, inverse, lambda2, method, pick_ori=pick_ori).data
            return oriented.axes @ data if oriented.loose else data[:, None]

        if name == "eLORETA":
            return kernel(name), None
        operator, normalised = kernel("MNE"), kernel(name)
    return operator, np.linalg.norm(normalised, axis=(1, 2)) / np.linalg.norm(operator, axis=(1, 2))


def _solve_linear(
    name: str, problem: Problem, *, channels: Channels, lambda2: float, depth: float | None
) -> Solution:
    """Return the minimum-norm moments, with dSPM's or sLORETA's normalisation beside them."""
    if not problem.has_channels:
        channels = _with_own_forward(channels, problem.sensor_gain)
    colour = unwhitener(problem, problem.whitener)
    operator, scale = linear_inverse(name, channels, colour @ colour.T, lambda2, depth)
    moments = operator @ problem.sensor_data
    size = np.linalg.norm(moments, axis=1).max(1) * (1 if scale is None else scale)
    peaks = _peaks(problem.positions, size)
    return Solution(
        np.arange(len(size)),
        moments,
        sources=tuple(Source(int(i), np.array([i]), kind="region") for i in peaks),
        operator=operator.reshape(-1, len(colour)),
        scale=scale,
        notes=(f"The table lists the peaks of MNE's {name} map, which is never empty.",),
    )


def _with_own_forward(channels: Channels, gain: FloatArray) -> Channels:
    """Return a group's stacked rows with a forward that holds their lead field, as MNE needs."""
    head, n_rows = channels.head, len(gain)
    n_locations = len(head.space.positions)
    # The lead field is turned from the solver's axes back to the forward's own.
    axes = np.asarray(head.forward["source_nn"], float).reshape(n_locations, -1, 3)
    rotation = head.orientation.axes @ axes.transpose(0, 2, 1)
    gain = np.einsum("rna,nao->rno", gain.reshape(n_rows, n_locations, -1), rotation)
    forward = mne.Forward(head.forward)
    rows = dict(data=gain.reshape(n_rows, -1), nrow=n_rows, row_names=channels.names)
    if gain.shape[2] == 3:
        gain = np.einsum("rno,noi->rni", gain, axes)
    original = gain.reshape(n_rows, -1)  # MNE converts a forward from this copy.
    forward.update(
        sol=forward["sol"] | rows, nchan=n_rows, info=channels.source, _orig_sol=original
    )
    return replace(channels, head=replace(head, forward=forward))


def _peaks(positions: FloatArray, size: FloatArray) -> IntArray:
    """Return a map's local maxima, highest first."""
    high = np.flatnonzero(size > _PEAK_SHARE * size.max())
    high, tree = high[np.argsort(-size[high], kind="stable")], KDTree(positions)
    around = tree.query_ball_point(positions[high], _PEAK_RADIUS)
    peaks = [i for i, near in zip(high, around, strict=True) if size[i] >= size[near].max()]
    return np.array(peaks[:_MOST_PEAKS], int)


def _with_channels(response: Response, options: Arguments, notes: Notes) -> Arguments:
    return {"channels": response.channels, "lambda2": options["lambda2"], "depth": options["depth"]}


ELORETA, SLORETA, DSPM = (
    Method(
        name.lower(),
        partial(_solve_linear, name),
        PROBLEM_OPTIONS | RUN_OPTIONS | {"lambda2": LAMBDA2, "depth": depth, "rng": 0},
        {"lambda2": in_range(0)},
        dense=True,
        arguments=_with_channels,
        is_linear=True,
    )
    for name, depth in DEPTHS.items()
)
