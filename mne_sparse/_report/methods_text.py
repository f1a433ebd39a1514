"""The methods paragraph of a report, for a paper."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._head.template import CORRECTED
from .._methods.table import METHODS
from .._solvers.types import DEEP

# A work is how the text cites it, and the rest of its reference.
_MNE = (
    "Gramfort et al., 2013",
    "MEG and EEG data analysis with MNE-Python. doi:10.3389/fnins.2013.00267",
)
_FSAVERAGE = (
    "Fischl et al., 1999",
    "High-resolution intersubject averaging and a coordinate system for the cortical surface.",
)
CLUSTERS = (
    "Maris and Oostenveld, 2007",
    "Nonparametric statistical testing of EEG- and MEG-data. doi:10.1016/j.jneumeth.2007.03.024",
)
_ATLASES = {
    "aparc": (
        "Desikan et al., 2006",
        "An automated labeling system for subdividing the human cerebral cortex on MRI scans into "
        "gyral based regions of interest. doi:10.1016/j.neuroimage.2006.01.021",
    ),
    "Schaefer2018": (
        "Schaefer et al., 2018",
        "Local-global parcellation of the human cerebral cortex from intrinsic functional "
        "connectivity MRI. doi:10.1093/cercor/bhx179",
    ),
    "destrieux": (
        "Destrieux et al., 2010",
        "Automatic parcellation of human cortical gyri and sulci using standard anatomical "
        "nomenclature. doi:10.1016/j.neuroimage.2010.06.010",
    ),
    "brodmann_mricron": (
        "Rorden and Brett, 2000",
        "Stereotaxic display of brain lesions. doi:10.1155/2000/421719",
    ),
}
_METHODS = {
    "lpiss": (
        "Xu et al., 2007",
        "Lp norm iterative sparse solution for EEG source localization. "
        "doi:10.1109/TBME.2006.886640",
    ),
    "smoothed_l0": ("Xu et al., 2009", "Solving of L0 norm constrained EEG inverse problem."),
    "three_sco": (
        "Xu et al., 2010",
        "Neuroelectric source imaging using 3SCO: a space coding algorithm based on particle swarm "
        "optimization and l0 norm constraint.",
    ),
    "lapps": (
        "Bore et al., 2019",
        "Sparse EEG source localization using LAPPS: least absolute l-P (0<p<1) penalized "
        "solution. doi:10.1109/TBME.2018.2881092",
    ),
    "zone_sbl": (
        "Saha et al., 2017",
        "EEG source localization using a sparsity prior based on Brodmann areas.",
    ),
    "focuss": (
        "Gorodnitsky and Rao, 1997",
        "Sparse signal reconstruction from limited data using FOCUSS: a re-weighted minimum norm "
        "algorithm. doi:10.1109/78.558475",
    ),
    "loreta": (
        "Pascual-Marqui et al., 1994",
        "Low resolution electromagnetic tomography: a new method for localizing electrical "
        "activity in the brain. doi:10.1016/0167-8760(84)90014-X",
    ),
    "lasso": (
        "Tibshirani, 1996",
        "Regression shrinkage and selection via the lasso. doi:10.1111/j.2517-6161.1996.tb02080.x",
    ),
    "eloreta": (
        "Pascual-Marqui, 2007",
        "Discrete, 3D distributed, linear imaging methods of electric neuronal activity. Part 1: "
        "exact, zero error localization. doi:10.48550/arXiv.0710.3341",
    ),
    "sloreta": (
        "Pascual-Marqui, 2002",
        "Standardized low-resolution brain electromagnetic tomography (sLORETA): technical "
        "details.",
    ),
    "dspm": (
        "Dale et al., 2000",
        "Dynamic statistical parametric mapping: combining fMRI and MEG for high-resolution "
        "imaging of cortical activity. doi:10.1016/S0896-6273(00)81138-1",
    ),
}
_MAP = "The sources are the local maxima of the map that MNE-Python's inverse operator gave."
_HOW = {
    "robust_l0": (
        "It models the data as Gaussian noise plus a few dipoles, discs of cortex and mirrored "
        "pairs of either, each active for a time of its own, beside ocular fields and bad "
        "channels. The posterior over sets of such sources, and so over their number, is sampled "
        "by reversible-jump Markov chain Monte Carlo. A source's confidence is the posterior "
        "probability of a source within 20 mm of it at its time; from 0.7 it is called sure."
    ),
    "eloreta": _MAP,
    "sloreta": _MAP,
    "dspm": _MAP,
}
_NOISE = {
    "covariance": "The noise covariance was given, and divided by the number of trials.",
    "baseline": "The noise covariance was estimated from the average's baseline.",
    "trials": "The noise covariance was estimated from the single trials.",
    "data": "With no baseline, the noise was estimated from the fitted data.",
    "subjects": "The noise covariance was estimated from the differences between the subjects.",
}
# Settings that the sentences give, that differ between subjects, or that leave the sources alone.
_NOT_LISTED = {
    *("method", "tmin", "tmax", "noise", "template", "versions", "algorithm", "n_resamples"),
    *("nave", "n_channels", "whitened_rank", "chosen", "pick_ori", "full"),
    *("fmin", "fmax", "reference", "n_pieces", "effect", "seeds", "rng"),
}


class Sentence(NamedTuple):
    """A sentence without its full stop, and the work that it cites at its end."""

    text: str
    work: tuple[str, str] | None = None


def methods_text(fit: Any, what: str = "", more: Sequence[Sentence] = ()) -> tuple[str, list[str]]:
    """Return a paragraph on how a result of any kind was made, and the references that it cites.

    ``what`` begins it, by default with the window. ``more`` are sentences of the result's kind.
    """
    settings, anatomy = fit.settings, fit._result.anatomy
    references = []

    def cite(work: tuple[str, str] | None) -> str:
        if work is None:
            return ""
        references.append(". ".join(work))
        return f" ({work[0]})"

    versions, method = settings["versions"], settings["method"]
    if not what:
        start, end = 1e3 * settings["tmin"], 1e3 * settings["tmax"]
        what = f"Sources were localised from {start:z.0f} to {end:z.0f} ms"
    head = "a given forward model"
    if settings["template"]:
        head = f"a model of the fsaverage template{cite(_FSAVERAGE)}"
    if any(line.endswith(CORRECTED) for line in fit.assumptions):
        head += ", in three boundary element layers corrected to the mean of segmented real heads"
    algorithm = settings.get("algorithm")
    sentences = [
        f"{what} with the {method} method{cite(_METHODS.get(method))} of mne-sparse "
        f"{versions['mne-sparse']}, on MNE-Python {versions['mne']}{cite(_MNE)}.",
        f"Sources were found by {algorithm}." if algorithm else _HOW.get(method),
        _options(settings),
        f"The lead field came from {head}, with {len(anatomy.space.positions)} locations in a "
        f"{anatomy.space.kind} source space.",
        None if "reference" in settings else _NOISE.get(settings["noise"]),
        *(f"{text}{cite(work)}." for text, work in more),
    ]
    if hasattr(fit, "residual") and "eeg" in fit.residual:
        sentences.append("The EEG was set to the average reference.")
    if anatomy.zone_names:
        atlas = anatomy.atlas.removesuffix(" (approximate)")
        work = _ATLASES.get("Schaefer2018" if atlas.startswith("Schaefer2018_") else atlas)
        sentences.append(f"Sources were named after the atlas {anatomy.atlas}{cite(work)}.")
    if any(source.kind == DEEP for source in fit._result.sources):
        sentences.append(
            "Deep sources were sought on a coarse grid in the brainstem, the cerebellum and the "
            "deep grey matter; the confidence of one is that of any of these at its time."
        )
    if anatomy.n_structures:
        sentences.append("Deep structures were named from the subject's segmentation.")
    return " ".join(filter(None, sentences)), references


def _options(settings: dict[str, Any]) -> str:
    """Return sentences on the options that were changed, and on any seeds."""
    method = METHODS.get(settings["method"])
    defaults = {} if method is None else method.defaults
    # ``loose`` is recorded as what "auto" came to, and an option that is None was not set.
    usual = defaults | {"loose": 1.0, "joint": True}
    changed = [
        f"{key} was {value}"
        for key, value in settings.items()
        if key not in _NOT_LISTED and value is not None and value != usual.get(key)
    ]
    text = "All options had their defaults"
    if changed:
        text = f"The option {', '.join(changed)}, and all others had their defaults"
    if method is not None and not method.is_linear and isinstance(settings.get("rng"), int):
        text += f"; the random seed was {settings['rng']}"
    if seeds := settings.get("seeds"):
        places = [
            f"in {seed}" if isinstance(seed, str) else "at MNI {:zg}, {:zg}, {:zg} mm".format(*seed)
            for seed in seeds
        ]
        text += f". One dipole was placed {' and one '.join(places)}"
    return text + "."
