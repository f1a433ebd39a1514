"""The one way from observed data to results."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from .._methods.run import Options, comment, solve
from .._prepare.response import Response
from .._prepare.sensors import Channels
from .._result.result import Measure, Result
from .._solvers.default.config import Config
from .._solvers.default.localise import localise
from .._solvers.default.observations import Observations
from .._solvers.kernels.least_squares import complete
from .._solvers.types import Sensors, Solution
from .._utils.notes import Notes

#: The rows of the table, and what was measured at them in each condition.
Measured = tuple[Solution, Sequence[Measure]]


@dataclass(frozen=True)
class Patterns:
    """Whitened scalp maps that have no time axis. Only the default method takes them."""

    channels: Channels
    observations: Observations
    config: Config

    @property
    def sensors(self) -> Sensors:
        """The channels as arrays."""
        return self.observations.sensors


@dataclass(frozen=True, kw_only=True)
class Observed(ABC):
    """What an analysis has made of its data. A subclass adds what it needs to measure sources.

    Attributes
    ----------
    evidence : Response | Patterns
        What is localised.
    known : dict
        What the default method is told of a response besides: its seeds, the outcome of a test,
        or another ``config``.
    settings : dict
        What the result records besides the options, such as a band that was chosen.
    """

    #: The warning for a fit with no source.
    IF_EMPTY: ClassVar[str]

    evidence: Response | Patterns
    known: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    @abstractmethod
    def measure(self, found: Any, options: Options, notes: Notes) -> Measured:
        """Choose and order the rows of what :func:`find_sources` returned, and measure them."""

    def comment(self, rows: Solution, options: Options, notes: Notes) -> None:
        """Tell the user what is unusual about the rows."""
        comment(rows, self.evidence.channels.names, notes, self.IF_EMPTY, options.method.name)


def fit(observed: Observed, options: Options, notes: Notes) -> list[Result[Any]]:
    """Find the sources of what was observed, and return a result for each of its conditions."""
    found = find_sources(observed.evidence, options, notes, **observed.known)
    rows, measures = observed.measure(found, options, notes)
    observed.comment(rows, options, notes)

    channels, sensors = observed.evidence.channels, observed.evidence.sensors
    bad_channels = [channels.names[row] for row in rows.outliers]
    settings = options.settings() | observed.settings
    settings["noise"] = "covariance" if sensors.noise_origin == "diagonal" else sensors.noise_origin
    settings["n_channels"] = len(channels.names)
    settings["whitened_rank"] = len(sensors.whitener)
    return [
        Result.of(channels.head, rows, measure, bad_channels, settings | measure.settings(), notes)
        for measure in measures
    ]


def find_sources(
    evidence: Response | Patterns, options: Options, notes: Notes, **known: Any
) -> Any:
    """Return any method's ``Solution`` of a response, or the default's ``Sources`` of patterns."""
    if isinstance(evidence, Response):
        return complete(evidence.problem, solve(evidence, options, notes, **known))
    head = evidence.channels.head
    return localise(head.geometry, evidence.observations, evidence.config, options["rng"])
