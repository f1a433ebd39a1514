"""What to take from a subject's files."""

from dataclasses import dataclass, field

from .electrode_files import Montage
from .trials import GROSS, Span


@dataclass(frozen=True)
class Plan:
    """What the user asked for; None where they did not say."""

    names: list[str] = field(default_factory=list)
    tmin: float | None = None
    tmax: float | None = None
    baseline: Span | None = None
    epoch: tuple[float, float] | None = None
    band: Span | None = None
    montage: Montage | None = None
    axes: str | None = None
    unit: str | None = None
    reject: float | None = GROSS
    align: bool = True
    remove_baseline: bool = True  # of epochs and averages; trials cut from raw data always lose it
    evoked: bool = True  # False for rhythms, whose trials are neither aligned nor corrected
    spikes: bool = False  # found out, not asked for
