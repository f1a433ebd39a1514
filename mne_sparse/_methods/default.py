"""The default method."""

from typing import Any

import mne
import numpy as np

from .._head.head import Head
from .._prepare.response import Recording, Response
from .._solvers.default import config as constants
from .._solvers.default.response import solve
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .options import BOOLEAN, in_range, one_of
from .run import Arguments, Estimate, Method, estimate

_CHECKS = {
    "head_error": one_of("auto") | in_range(0, 0.1, closed="both"),
    "extent": BOOLEAN,
    "use_normals": one_of("auto") | BOOLEAN,
}


def make_config(head: Head, options: Arguments) -> constants.Config:
    """Return the default method's numbers for a head, with the user's options among them."""
    names = ("alpha", "head_error", "use_normals", "extent", "max_iter")
    return constants.CONFIG.on_head(
        float(np.hypot(*head.displacement)), **{k: options[k] for k in names if k in options}
    )


def _arguments(response: Response, options: Arguments, notes: Notes) -> Arguments:
    head = response.channels.head
    return {"head": head.geometry, "config": make_config(head, options), "rng": options["rng"]}


@fill_doc
def robust_l0(
    evoked: Recording,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    alpha: float | str = "auto",
    loose: float | str = "auto",
    head_error: float | str = "auto",
    use_normals: bool | str = "auto",
    extent: bool = True,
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
    """Find the few sources of a response, and say how sure each is.

    Dipoles, discs of cortex, mirrored pairs of either, widespread activity, bad channels and the
    eyes are parts of one Gaussian model of the data, each active for a time of its own. The method
    samples the posterior over sets of them, so it chooses the number of sources itself, may find
    none, and can take a whole epoch. Give it Epochs where you have them: the trials tell a response
    from drift. The estimate weighs each source by its probability of existing. :func:`fit_sources`
    also returns each one's confidence, onset, error radius and probability map, and bad channels.

    Parameters
    ----------
    alpha : float | "auto"
        Above 1, each source is less probable a priori, which gives fewer. "auto" is 1.
        Another value also moves the confidence, whose calibration then no longer holds.
    head_error : float | "auto"
        How far the head model displaces sources: the standard deviation per axis, in metres,
        that the confidence, probability maps and error radii allow for. "auto" is a measured value
        for a forward on fsaverage, and 0 for any other. From 0.011, no source can be sure.
    use_normals : bool | "auto"
        Whether the cortical normals are the subject's, and may hint at position and extent.
        Orientations stay free. "auto" is True unless there is a ``head_error``.
    extent : bool
        Whether a source may be a patch of cortex. Without the subject's normals, only a large one.
    max_iter : int
        The sweeps of each chain, of which the first half are dropped. Chains are added until each
        confidence is within 0.05; a warning says if that fails, or if they are too short.

    Returns
    -------
    %(stc)s
    %(residual)s

    Examples
    --------
    >>> stc = mne_sparse.robust_l0(evoked, forward, noise_cov, tmin=0.08, tmax=0.12)
    """
    return estimate(ROBUST_L0, **locals())


ROBUST_L0 = Method.of(robust_l0, solve, checks=_CHECKS, arguments=_arguments, is_default=True)
