from . import metrics, simulation
from ._fit.cohort import fit_cohort
from ._fit.components import fit_components
from ._fit.group import fit_group
from ._fit.group_rhythms import fit_group_rhythms
from ._fit.rhythms import fit_rhythms
from ._fit.seizure import fit_seizure
from ._fit.sources import fit_sources
from ._fit.spikes import fit_spikes
from ._head.atlases import read_zones
from ._head.template import get_template_subjects_dir, make_template_forward
from ._head.zones import extract_zone_time_courses
from ._methods.default import robust_l0
from ._methods.linear import zone_signals
from ._methods.papers import focuss, lapps, lasso, loreta, lpiss, smoothed_l0, three_sco, zone_sbl
from ._result.fit import SparseFit
from ._result.group import GroupFit
from ._result.read import read_fit
from ._result.rhythm import RhythmFit
from ._viz.sources import plot_sources

__version__: str
__all__ = [
    "GroupFit",
    "RhythmFit",
    "SparseFit",
    "extract_zone_time_courses",
    "fit_cohort",
    "fit_components",
    "fit_group",
    "fit_group_rhythms",
    "fit_rhythms",
    "fit_seizure",
    "fit_sources",
    "fit_spikes",
    "focuss",
    "get_template_subjects_dir",
    "lapps",
    "lasso",
    "loreta",
    "lpiss",
    "make_template_forward",
    "metrics",
    "plot_sources",
    "read_fit",
    "read_zones",
    "robust_l0",
    "simulation",
    "smoothed_l0",
    "three_sco",
    "zone_sbl",
    "zone_signals",
]
