"""3SCO, on MNE's objects."""

from typing import Any

import mne

from ..._problem.conditions import Recording
from ..._solvers.refine.three_sco import solve
from ..options import Check, at_least, in_range, one_of
from ..run import Estimate, estimate, method

_INERTIA = Check(
    lambda x: (
        isinstance(x, tuple | list)
        and len(x) == 2
        and all(map(in_range(0, 1, closed="both").passes, x))
    ),
    "a pair (first, last) of numbers from 0 to 1",
)


@method(
    solve,
    checks={
        "alpha": one_of("auto", "aic", "bic") | in_range(0),
        "n_particles": at_least(1),
        "patience": at_least(1),
        "inertia": _INERTIA,
        "activation": in_range(0, 1, closed="neither"),
        "noise_factor": in_range(0, 1, closed="left"),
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
