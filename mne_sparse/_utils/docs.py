"""The one description of each shared argument."""

import re
from collections.abc import Callable
from inspect import cleandoc, signature
from typing import Any, TypeVar

_F = TypeVar("_F", bound=Callable[..., Any])

_PARAMETERS = "\nParameters\n----------\n"

DOCS = {
    "evoked": """evoked : mne.Evoked | mne.Epochs
    EEG, MEG or both, in SI units and with any EEG reference. Epochs are averaged.""",
    "forward": """forward : mne.Forward
    The head model, on a surface, volume, discrete or mixed source space.""",
    "noise_cov": """noise_cov : mne.Covariance | None
    Single-trial noise covariance; it is divided by ``evoked.nave``. None estimates the noise
    from the trials or the baseline; with neither, it is guessed and no source can be sure.""",
    "tmin": """tmin : float | None
    Start of the window to fit, in seconds. None is the first sample.""",
    "tmax": """tmax : float | None
    End of the window to fit, in seconds. None is the last sample.""",
    "baseline": """baseline : tuple of float | None
    Start and end, in seconds, of the samples that hold only noise. None is
    the time before zero and before the window. Nothing is subtracted from the data.""",
    "alpha": """alpha : float | "auto"
    Strength of the penalty. "auto" derives it from the noise level. A number is a multiple of
    that value (not a percentage, as in ``mixed_norm``): above 1 gives fewer sources.""",
    "variant": """variant : "refined" | "published"
    "published" is the paper's algorithm and nothing else. "refined" adds this package's own
    steps, which the Notes list, and is more accurate. An option left at None takes the
    variant's own value.""",
    "loose": """loose : float | "auto"
    Prior variance of the tangential moments relative to the normal one: 0 is fixed, 1 is
    free. "auto" is free, or fixed for a fixed forward.""",
    "depth": """depth : float | None
    Exponent of the depth weighting, from 0 (none, as is None) to 1 (lead fields of equal norm).""",
    "pick_ori": """pick_ori : None | "normal" | "vector"
    None gives a signed moment along each source's main orientation, with its largest
    excursion positive (along the normal if the orientation is fixed). "normal" gives the
    component along the cortical normal, "vector" all three in the head frame.""",
    "full": """full : bool
    False returns the active vertices only. True returns every vertex, with zeros elsewhere,
    which morphing, averaging over subjects and volume plots need.""",
    "joint": """joint : bool
    True finds one set of sources for the window. False solves each sample alone.""",
    "rank": """rank : None | "info" | "full" | dict
    Upper limit on the rank of each sensor type, such as ``{"eeg": 60}``. The rank never
    exceeds the covariance's own, nor, unless "full" or a dict, that left by Maxwell filtering.""",
    "max_iter": """max_iter : int
    Most iterations. A solver that has not converged by then warns.""",
    "tol": """tol : float
    Relative change at which the iterations stop.""",
    "rng": """rng : int | numpy.random.Generator | None
    Seed, for the methods that draw random numbers. The same seed gives the same output.""",
    "n_jobs": """n_jobs : int | None
    Processes for the samples when ``joint=False``; -1 uses every core.""",
    "return_residual": """return_residual : bool
    Whether to return the residual too.""",
    "verbose": """verbose : bool | str | int | None
    MNE's log level during the call. "error" also silences the warnings.""",
    "zones": """zones : str | path-like | list of mne.Label
    An atlas name for :func:`read_zones`, labels, or a NIfTI or MGZ label volume.""",
    "subjects_dir": """subjects_dir : path-like | None
    The FreeSurfer folder that holds the subject's anatomy. The template needs none.""",
    "stc": """stc : mne.SourceEstimate
    Moments in A·m, in the estimate class that fits the source space and ``pick_ori``. It is
    empty, with a warning, if no source stands out from the noise.""",
    "residual": """residual : mne.Evoked
    Data minus model in the window, both after the projectors and the EEG average reference.
    Only if ``return_residual`` is True.""",
}


def fill_doc(function: _F) -> _F:
    """Complete a docstring, so that the signature is the only list of the shared parameters.

    Each parameter that the docstring leaves out gets its shared description, in the signature's
    order. Elsewhere a line ``%(name)s`` is replaced by that description.
    """
    if not function.__doc__:  # Python was run with -OO.
        return function
    start, returns, end = cleandoc(function.__doc__).partition("\nReturns\n")
    about, _, own = start.partition(_PARAMETERS)
    described = dict(DOCS)
    for entry in re.findall(r"^\S.*(?:\n .*)*", own, flags=re.M):
        names = entry.partition(" : ")[0].lstrip("*").split(", ")
        described |= dict.fromkeys(names, entry)
    names = [name for name in signature(function).parameters if name != "self"]
    entries = dict.fromkeys(described[name] for name in names)  # One may describe several.
    end = re.sub(r"^%\((\w+)\)s$", lambda match: DOCS[match[1]], end, flags=re.M)
    function.__doc__ = about + _PARAMETERS + "\n".join(entries) + "\n" + returns + end
    return function
