"""The five papers' methods and their baselines, on MNE's objects.

An option's annotation holds its range and, if it is left at None, its value in each variant.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature
from os import PathLike
from typing import Annotated, Any, NamedTuple, Unpack

import mne

from .._head.zones import map_zones
from .._prepare.response import Recording, Response
from .._solvers.baselines import solve_focuss, solve_lasso, solve_loreta
from .._solvers.kernels.solution import refine, refine_with_channels
from .._solvers.lapps import solve_published as solve_lapps
from .._solvers.lpiss import solve_published as solve_lpiss
from .._solvers.smoothed_l0 import solve_published as solve_smoothed_l0
from .._solvers.three_sco import solve_published as solve_three_sco
from .._solvers.types import Problem, Solution
from .._solvers.zone_sbl import refine_zones
from .._solvers.zone_sbl import solve_published as solve_zone_sbl
from .._utils.notes import Notes
from .._utils.progress import counted
from .options import (
    Check,
    Shared,
    annotations,
    at_least,
    check_options,
    in_range,
    one_of,
    pair_of,
    with_shared_options,
)
from .run import Arguments, Estimate, Method, estimate

_OPTIONAL = one_of(None) | in_range(0)
_SHARE = in_range(0, 1, closed="neither")
_HALF = Check(lambda p: in_range(0).passes(p) and p == 0.5, "0.5, as the paper's ADMM needs")
_CRITERIA = {"alpha": one_of("auto", "aic", "bic") | in_range(0)}


class ByVariant(NamedTuple):
    """The values of an option that is left at None."""

    published: Any
    refined: Any


@dataclass(frozen=True)
class Variants:
    """A solver that runs a paper's algorithm and, unless that alone is asked for, refines it.

    Attributes
    ----------
    solve : callable
        The paper's algorithm.
    name, choices : str
        What it is called, and what we had to choose for it.
    refine : callable
        Takes the problem and the locations that the paper's algorithm found, strongest first.
    search : str
        What that does.
    """

    solve: Callable[..., Solution]
    name: str
    choices: str
    refine: Callable[..., Solution] = refine
    search: str = "subset search"

    def method(self, function: Callable[..., Estimate], **traits: Any) -> Method:
        """Return the method behind a public function."""
        resolve = partial(self._resolve, annotations(function, ByVariant))
        return Method.of(function, self, resolve=resolve, **traits)

    def _resolve(self, defaults: dict[str, ByVariant], options: Arguments) -> Arguments:
        """Fill in the variant's defaults, and say what will run."""
        check_options({"variant": options["variant"]}, {"variant": one_of("refined", "published")})
        for key in ("penalty", "eta"):
            if options.get(key) is not None and options["alpha"] != "auto":
                raise ValueError(f"{key} and alpha both set the penalty. Pass only one of them.")
        is_refined = options["variant"] == "refined"
        own = {key: pair[is_refined] for key, pair in defaults.items() if options[key] is None}
        algorithm = f"{self.name} as published, {self.choices}"
        if is_refined:
            algorithm = f"{self.name}, followed by this package's {self.search} and a refit"
        return options | own | {"algorithm": algorithm}

    def __call__(
        self, problem: Problem, *, variant: str, algorithm: str, **options: Any
    ) -> Solution:
        """Solve a problem with resolved options."""
        paper = _taken_by(self.solve, options) | {"progress": _progress}
        if variant == "refined" and options["alpha"] in ("aic", "bic"):
            paper["alpha"] = "auto"  # The criterion chooses among the search's answers.
        solution = first = self.solve(problem, **paper)
        if variant == "refined":
            start = [source.location for source in first.sources or ()]
            solution = self.refine(problem, start, **_taken_by(self.refine, options))
            settings = first.settings | solution.settings
            solution = replace(solution, converged=first.converged, settings=settings)
        return replace(solution, notes=(f"Sources were found by {algorithm}.", *solution.notes))


def _taken_by(function: Callable[..., Any], options: Arguments) -> Arguments:
    return {key: x for key, x in options.items() if key in signature(function).parameters}


def _progress(iterations: range) -> Iterable[int]:
    return counted(iterations, len(iterations), "Iterations")


@with_shared_options
def lpiss(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    variant: str = "refined",
    penalty: Annotated[float | None, _OPTIONAL] = None,
    p: Annotated[float, in_range(0, 1)] = 1.0,
    depth: float | None = 1.0,
    max_iter: Annotated[int | None, ByVariant(40, 1000)] = None,
    tol: Annotated[float | None, ByVariant(1e-4, 1e-1)] = None,
    inner_tol: Annotated[float | None, ByVariant(1e-6, 1e-2), in_range(0)] = None,
    **shared: Unpack[Shared],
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

    Notes
    -----
    ``variant="published"`` starts from LORETA as the paper prints it, solves each pass by BFGS and
    penalises x, y and z separately. That start is not regularised, so noise misleads it. If it
    leaves no source it is scaled up and tried again, and the log says so.

    ``variant="refined"`` stops that early, and starts this package's subset search from its
    answer. The search accounts for its accuracy, and the amplitudes are refitted.

    Examples
    --------
    >>> stc = mne_sparse.lpiss(evoked, forward, noise_cov, tmin=0.08)
    """
    return estimate(LPISS, **locals())


LPISS = Variants(
    solve_lpiss,
    "LPISS",
    "from the paper's unregularised LORETA (rescaled only if it leaves no source), with BFGS on a "
    "smooth form of each pass and with a penalty that is capped to keep strong sources",
).method(lpiss)


@with_shared_options
def smoothed_l0(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    variant: str = "refined",
    penalty: Annotated[float | None, _OPTIONAL] = None,
    order: Annotated[int, at_least(1)] = 2,
    cutoff: Annotated[float, _SHARE] = 0.03,
    depth: float | None = 1.0,
    max_iter: int = 1000,
    tol: Annotated[float | None, ByVariant(1e-6, 0.3)] = None,
    **shared: Unpack[Shared],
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

    Notes
    -----
    ``variant="published"`` descends on all locations from LORETA as the paper prints it. The paper
    has no noise, and with noise this variant fits it with many false sources, and warns.

    ``variant="refined"`` stops that early, and starts this package's subset search from its
    answer. The search accounts for its accuracy, and the amplitudes are refitted.

    Examples
    --------
    >>> stc = mne_sparse.smoothed_l0(evoked, forward, noise_cov, order=3)
    """
    return estimate(SMOOTHED_L0, **locals())


SMOOTHED_L0 = Variants(
    solve_smoothed_l0,
    "smoothed L0",
    "from the paper's unregularised LORETA, on orthonormalised lead fields, with a floor under the "
    "misfit in each step and with the entries below its cut-off set to zero",
).method(smoothed_l0)


@with_shared_options
def lapps(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    variant: str = "refined",
    eta: Annotated[float | None, _OPTIONAL] = None,
    p: Annotated[float, _HALF] = 0.5,
    epsilon: Annotated[float | None, ByVariant(0.5, 1.5), in_range(0.01, closed="left")] = None,
    admm_penalty: Annotated[float | None, _OPTIONAL] = None,
    steps: Annotated[
        tuple[float, float] | None, ByVariant((0.99, 1.0), (0.99, 1.0)), pair_of(in_range(0, 1))
    ] = None,
    depth: float | None = 1.0,
    max_iter: Annotated[int | None, ByVariant(20_000, 20_000)] = None,
    tol: Annotated[float | None, ByVariant(1e-2, 1e-1)] = None,
    **shared: Unpack[Shared],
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

    Notes
    -----
    ``variant="published"`` is the paper's ADMM, on channels scaled by their own noise. It starts
    from a fit with Huber's loss and :math:`p = 1`, because from zero it stays at zero. It names no
    channel.

    ``variant="refined"`` stops that early, and starts this package's subset search from its
    answer. The search may also take single channels. The amplitudes are refitted without those,
    and :func:`fit_sources` names them.

    Examples
    --------
    >>> stc = mne_sparse.lapps(evoked, forward, noise_cov, tmin=0.08)
    """
    return estimate(LAPPS, **locals())


LAPPS = Variants(
    solve_lapps,
    "LAPPS",
    "on orthonormalised lead fields, with its ADMM started from, and confined to the sources of, a "
    "fit with Huber's loss and p = 1",
    refine_with_channels,
    "subset search over sources and single channels",
).method(lapps, checks=_CRITERIA)


@with_shared_options
def three_sco(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    variant: str = "refined",
    penalty: Annotated[float | None, _OPTIONAL] = None,
    n_particles: Annotated[int | None, ByVariant(300, 10), at_least(1)] = None,
    patience: Annotated[int | None, ByVariant(20, 4), at_least(1)] = None,
    inertia: Annotated[tuple[float, float], pair_of(in_range(0, 1, closed="both"))] = (0.9, 0.5),
    acceleration: Annotated[
        tuple[float, float] | None,
        ByVariant((2.0, 2.0), (2.0, 2.0)),
        pair_of(in_range(0, closed="left")),
    ] = None,
    activation: Annotated[float, _SHARE] = 0.8,
    noise_factor: Annotated[float | None, one_of(None) | in_range(0, 1, closed="left")] = None,
    depth: float | None = 1.0,
    max_iter: int = 100,
    tol: Annotated[float | None, ByVariant(1e-6, 1e-1)] = None,
    **shared: Unpack[Shared],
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

    Notes
    -----
    ``variant="published"`` is the paper's swarm and compression, with no descent. A sample takes
    seconds on the paper's 1,300 fixed sources, and about a minute on 5,000 free ones.

    ``variant="refined"`` runs a small swarm for a few generations, and starts this package's
    subset search from its answer. The search accounts for its accuracy, and the amplitudes are
    refitted.

    Examples
    --------
    >>> stc = mne_sparse.three_sco(evoked, forward, noise_cov, rng=1)
    """
    return estimate(THREE_SCO, **locals())


THREE_SCO = Variants(
    solve_three_sco,
    "3SCO",
    "on orthonormalised lead fields and with its pseudo-inverse damped at the noise level",
).method(three_sco, checks=_CRITERIA)


@with_shared_options
def zone_sbl(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    zones: Any = "aparc",
    subjects_dir: str | PathLike[str] | None = None,
    variant: str = "refined",
    basis: Annotated[str | None, ByVariant("cartesian", "svd"), one_of("svd", "cartesian")] = None,
    n_components: Annotated[int | None, ByVariant(3, 12), at_least(1)] = None,
    threshold: Annotated[float, in_range(0, 1, closed="left")] = 0.2,
    max_iter: Annotated[int | None, ByVariant(5000, 5000)] = None,
    tol: Annotated[float | None, ByVariant(1e-4, 1e-2)] = None,
    **shared: Unpack[Shared],
) -> Estimate:
    r"""Find the active anatomical zones by sparse Bayesian learning.

    The method of :footcite:t:`SahaEtAl2017` gives each zone three uniform currents with fields
    :math:`k_i`, and maximises the likelihood of the data under the covariance

    .. math:: C = \sigma^2 I + \sum_i \gamma_i k_i k_i^T.

    The estimate covers the active zones; it does not resolve the current within one.
    :func:`fit_sources` gives one row per zone. See :doc:`/methods/zone_sbl`.

    Parameters
    ----------
    basis : "svd" | "cartesian" | None
        Refined only. "svd", the default, takes the principal components of the zone's fields.
        "cartesian" is the paper's: a uniform current along x, y and z, which does not fit the
        folded cortex. With fixed orientation it is one uniform current along the normals.
    n_components : int | None
        Refined only: patterns per zone, for "svd". The default is 12.
    threshold : float
        Zones below this share of the strongest are dropped. Strength is the norm of the whitened
        field for "svd", and the moment per member, as in the paper, for "cartesian".
    max_iter : int | None
        Most updates, by default 5,000. A solver that has not converged by then warns.
    tol : float | None
        Relative change of the moments at which the updates stop: 1e-4 as published, 0.01 refined.

    Notes
    -----
    ``variant="published"`` has the paper's three summed columns for each zone, a variance for each
    column, and its relative threshold, which finds a zone even in pure noise.

    ``variant="refined"`` stops that early, and starts this package's subset search, over zones,
    from its answer. There a zone has the patterns of ``basis`` and must lower the misfit by a
    price, which ``alpha`` scales. The amplitudes are refitted.

    Examples
    --------
    >>> stc = mne_sparse.zone_sbl(evoked, forward, noise_cov, zones="aparc")
    """
    return estimate(ZONE_SBL, **locals())


def _with_zones(response: Response, options: Arguments, notes: Notes) -> Arguments:
    """Give the solver each location's zone, in place of the atlas."""
    patterns = options["basis"], options["n_components"]
    if options["variant"] == "published" and patterns != ("cartesian", 3):
        raise ValueError(
            'basis="svd" or n_components does not apply to variant="published". Leave it out, or '
            'use variant="refined".'
        )
    if options["basis"] == "cartesian" and response.problem.orient_scale is not None:
        raise ValueError(
            'The paper\'s basis="cartesian" has no loose form. Use loose=1, or '
            'variant="refined" with basis="svd".'
        )
    head = response.channels.head
    zones = head.zones if head.zones.names else map_zones("aparc", head.space, head.subjects_dir)
    notes.add(*zones.notes)
    return options | {"zones": zones.index}


ZONE_SBL = Variants(
    solve_zone_sbl,
    "zone SBL",
    "with summed Cartesian gains scaled to unit norm for each zone, a variance for each column and "
    "a noise variance raised to a chi-squared threshold",
    refine_zones,
    "subset search over zones",
).method(zone_sbl, dense=True, arguments=_with_zones)


# The baselines of the papers that MNE lacks


@with_shared_options
def focuss(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    max_iter: int = 2000,
    tol: float = 1e-4,
    **shared: Unpack[Shared],
) -> Estimate:
    r"""Find sparse sources by the focal underdetermined system solver, FOCUSS.

    Starting from LORETA, the method of :footcite:t:`GorodnitskyRao1997` repeats
    :math:`X = W (A W)^+ Y`, where :math:`W` holds the sizes of the previous sources. It is a
    baseline: its answer depends strongly on that start. See :doc:`/methods/baselines`.

    Notes
    -----
    The pseudo-inverse has a ridge of ``alpha`` times the noise variance. At the end, sources within
    the noise are dropped and the rest are refitted.

    Examples
    --------
    >>> stc = mne_sparse.focuss(evoked, forward, noise_cov, tmin=0.08)
    """
    return estimate(FOCUSS, **locals())


@with_shared_options
def loreta(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    depth: float | None = 1.0,
    **shared: Unpack[Shared],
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

    Notes
    -----
    The estimate is not sparse: it covers every location, even for pure noise. The table of
    :func:`fit_sources` lists its highest local maxima.

    Examples
    --------
    >>> stc = mne_sparse.loreta(evoked, forward, noise_cov, tmin=0.08)
    """
    return estimate(LORETA, **locals())


@with_shared_options
def lasso(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    depth: float | None = 1.0,
    max_iter: int = 200,
    tol: float = 1e-6,
    **shared: Unpack[Shared],
) -> Estimate:
    r"""Find sparse sources by the lasso, or minimum L1 norm.

    The method of :footcite:t:`Tibshirani1996` minimises
    :math:`\frac{1}{2} \|Y - A X\|^2 + \lambda \sum_j \|X_j\|`, here with each source's orientations
    and samples in one group. See :doc:`/methods/baselines`.

    Parameters
    ----------
    tol : float
        Relative violation of the optimality conditions at which the iterations stop.

    Notes
    -----
    The amplitudes are the lasso's own, so they are too small, and one source is often shared among
    neighbouring locations.

    Examples
    --------
    >>> stc = mne_sparse.lasso(evoked, forward, noise_cov, alpha=2.0)
    """
    return estimate(LASSO, **locals())


def _without_rng(response: Response, options: Arguments, notes: Notes) -> Arguments:
    """Keep the seed from a solver that draws nothing. Every method takes one, to be swappable."""
    return {key: value for key, value in options.items() if key != "rng"}


FOCUSS = Method.of(focuss, solve_focuss, arguments=_without_rng)
LASSO = Method.of(lasso, solve_lasso, arguments=_without_rng)
_LCURVE = {"alpha": one_of("auto", "lcurve") | in_range(0)}
LORETA = Method.of(loreta, solve_loreta, checks=_LCURVE, dense=True, arguments=_without_rng)
