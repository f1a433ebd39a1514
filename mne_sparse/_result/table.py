"""The tables of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._solvers.types import FloatArray, Source
from .record import Record

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = (
    *("x_m", "y_m", "z_m", "mni_x", "mni_y", "mni_z", "hemi", "zone", "zone_probability"),
    *("atlas", "peak_time", "moment_nam", "radius_mm", "extent_mm"),
    *("onset", "offset", "kind", "pair", "mean_nam", "stability", "explained"),
)
_TEXT = ("hemi", "zone", "atlas", "kind")
_LIKELY = 0.01


def source_table(record: Record) -> "pd.DataFrame":
    """Return one row per source, best supported first."""
    import pandas as pd

    rows = []
    for source, course in zip(record.sources, record.time_courses, strict=True):
        zone, peak = record.zone_index[source.location], np.abs(course).argmax()
        unzoned = record.unzoned is not None and source.location in record.unzoned
        known = zone >= 0 and source.probability is not None
        rows.append(
            [
                *record.space.positions[source.location],
                *record.mni[source.location],
                _hemisphere(record, source.location),
                record.zone_names[zone] if zone >= 0 else np.nan,
                _zone_mass(record, source)[zone] if known else np.nan,
                record.atlas + " (nearest)" * unzoned if record.zone_names else np.nan,
                record.times[peak],
                1e9 * course[peak],
                1e3 * source.radius,
                1e3 * source.extent,
                source.onset,
                source.offset,
                _kind(source),
                source.pair if source.pair >= 0 else np.nan,
                1e9 * course.mean(),
                source.stability,
                record.explained,
            ]
        )
    return pd.DataFrame(rows, columns=COLUMNS).astype(
        {c: object if c in _TEXT else float for c in COLUMNS}
    )


def zone_table(record: Record) -> "pd.DataFrame":
    """Return the probability of each likely zone of each source."""
    import pandas as pd

    rows = []
    for number, source in enumerate(record.sources):
        if source.probability is not None:
            mass = _zone_mass(record, source)
            likely = [z for z in np.argsort(-mass, kind="stable") if mass[z] >= _LIKELY]
            rows += [(number, record.zone_names[z], mass[z], record.atlas) for z in likely]
    table = pd.DataFrame(rows, columns=["source", "zone", "probability", "atlas"])
    return table.astype({"source": int, "probability": float})


def _kind(source: Source) -> str:
    if source.kind or source.extent > 0:
        return source.kind or "patch"
    return "point" if len(source.members) <= 1 else "region"


def _zone_mass(record: Record, source: Source) -> FloatArray:
    mass = np.bincount(record.zone_index + 1, source.probability, len(record.zone_names) + 1)
    return np.minimum(mass[1:], 1.0)


def _hemisphere(record: Record, location: int) -> Any:
    if location < record.space.n_cortical:
        return "lh" if location < len(record.space.vertices[0]) else "rh"
    x = record.mni[location, 0]
    return "lh" if x < 0 else "rh" if x > 0 else np.nan
