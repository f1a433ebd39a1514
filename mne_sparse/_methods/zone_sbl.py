"""Sparse Bayesian learning over zones, on MNE's objects."""

from os import PathLike
from typing import Any

import mne

from .._head.zones import map_zones
from .._prepare.response import Recording, Response
from .._solvers.zone_sbl import refine_zones, solve_published
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .options import at_least, in_range, one_of
from .run import Arguments, Estimate, Method, estimate
from .variants import Variants

_VARIANTS = Variants(
    solve_published,
    "zone SBL",
    "with summed Cartesian gains scaled to unit norm for each zone, a variance for each column and "
    "a noise variance raised to a chi-squared threshold",
    {
        "basis": ("cartesian", "svd"),
        "n_components": (3, 12),
        "max_iter": (5000, 5000),
        "tol": (1e-4, 1e-2),
    },
    refine_zones,
    "subset search over zones",
)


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


@fill_doc
def zone_sbl(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    zones: Any = "aparc",
    subjects_dir: str | PathLike[str] | None = None,
    variant: str = "refined",
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    basis: str | None = None,
    n_components: int | None = None,
    threshold: float = 0.2,
    loose: float | str = "auto",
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

    Returns
    -------
    %(stc)s
    %(residual)s

    Notes
    -----
    ``variant="published"`` has the paper's three summed columns for each zone, a variance for each
    column, and its relative threshold, which finds a zone even in pure noise.

    ``variant="refined"`` stops that early, and starts this package's subset search, over zones,
    from its answer. There a zone has the patterns of ``basis`` and must lower the misfit by a
    price, which ``alpha`` scales. The amplitudes are refitted.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> stc = mne_sparse.zone_sbl(evoked, forward, noise_cov, zones="aparc")
    """
    return estimate(ZONE_SBL, **locals())


ZONE_SBL = Method.of(
    zone_sbl,
    _VARIANTS,
    resolve=_VARIANTS.resolve,
    checks={
        "basis": one_of("svd", "cartesian"),
        "n_components": at_least(1),
        "threshold": in_range(0, 1, closed="left"),
    },
    dense=True,
    arguments=_with_zones,
)
