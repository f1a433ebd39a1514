"""Sparse Bayesian learning over zones, on MNE's objects."""

from os import PathLike
from typing import Any

import mne

from ..._problem.conditions import Recording
from ..._solvers.refine.zone_sbl import solve
from ..options import at_least, in_range, one_of
from ..run import Estimate, estimate, method


@method(
    solve,
    checks={
        "basis": one_of("svd", "cartesian"),
        "n_components": at_least(1),
        "threshold": in_range(0, 1, closed="left"),
    },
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
    rng: Any = 0,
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
