"""The default method on one scalp map that is known to have one cause."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..types import FloatArray, Geometry, Sensors, gain_columns
from .config import Config
from .eyes import likeness
from .localise import Sources, localise
from .observations import Observations

# The share of a map's variance that is taken for the decomposition's own error.
_MAP_ERROR = 0.02
# Per cent of residual variance above which no one cause explains a map, as is usual for ICA.
_DIFFUSE = 15.0


@dataclass(frozen=True)
class Component:
    """One dipole, a pair, or no source; and the per cent of the map that the model leaves."""

    found: Sources
    kind: str
    residual_variance: float


def localise_map(
    sensors: Sensors, head: Geometry, field: FloatArray, config: Config, rng: Any
) -> Component:
    """Explain a map (n_channels,) by one dipole, a mirrored pair, the eyes or one channel."""
    column = sensors.whitener @ field
    field = field * np.sqrt(len(column) / _MAP_ERROR) / (np.linalg.norm(column) + 1e-300)
    column, one = sensors.whitener @ field, np.ones((1, 1))
    observations = Observations(
        sensors,
        sensors.whitener,
        column[:, None],
        profiles=one,
        prior=one[0],
        stretches=one,
        second_moment=np.outer(field, field),
        is_present=True,
    )
    config = replace(config, most_sources=1, extent=False).focal()
    found = localise(head, observations, config, rng)
    found = found.only(np.unique([0, max(found.sources[0].pair, 0)]))

    def residual(fields: FloatArray) -> float:
        whitened = sensors.whitener @ fields
        whitened = whitened / (np.linalg.norm(whitened, axis=0) + 1e-300)
        left = column - whitened @ np.linalg.lstsq(whitened, column, rcond=1e-2)[0]
        return float(100 * left @ left / (column @ column + 1e-300))

    brain = residual(sensors.sensor_gain[:, gain_columns(found.active, head.axes.shape[1])])
    others = [("channel", min(residual(own[:, None]) for own in sensors.projector))]
    for block in sensors.ocular.values():
        # Any moments in the two eyes have as many free numbers as a dipole. A frontal dipole can
        # mimic them, but a decomposition nearly always has the eyes, so they win a tie.
        if likeness(field, sensors.projector @ block[0]) > config.ocular_likeness:
            others.append(("eye", residual(block[:7].T)))
    kind, left = min(others, key=lambda other: other[1])
    if left < min(brain + 100 * _MAP_ERROR, 2 * _DIFFUSE):
        return Component(found.only(np.zeros(0, int)), kind, left)
    return Component(found, "diffuse" if brain > _DIFFUSE else "point", brain)
