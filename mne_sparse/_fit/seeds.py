"""The user's seeds, as the locations that each may take."""

from typing import Any

import numpy as np

from .._head.head import Head
from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes, listed

# Millimetres from a seed to the nearest location, beyond which it is taken for a mistake.
_FARTHEST = 20.0
# The size, by the largest, below which least squares drops a pattern of the sensors.
_WEAKEST = 1e-2
_FORMS = "a list of MNI positions in mm, such as [[-50, -22, 8]], or of zone names"


def locate_seeds(seeds: Any, head: Head, notes: Notes, is_group: bool = False) -> list[IntArray]:
    """Return for each seed the nearest location to its position, or those of its zone.

    A group's head does not have its subjects' sensors, so it checks their number later.
    """
    if seeds is None:
        return []
    seeds = [seeds] if isinstance(seeds, str) else getattr(seeds, "values", seeds)
    if not isinstance(seeds, list | tuple) and not (np.ndim(seeds) and hasattr(seeds, "__len__")):
        raise TypeError(f"seeds must be {_FORMS}; got {type(seeds).__name__}.")
    if not len(seeds):
        raise ValueError(f"seeds is empty. Give {_FORMS}; or None, to search the whole brain.")
    found = [_zone(s, head) if isinstance(s, str) else _position(s, head, notes) for s in seeds]
    for i, own in enumerate(found):
        same = [j for j, other in enumerate(found) if np.isin(other, own).all()]
        if len(same) > len(own):
            raise ValueError(
                f"seeds {listed(map(str, same))} have only {len(own)} location(s) between them, "
                f"so they cannot be told apart. Leave seed {i} out, or use a finer source space."
            )
    if not is_group:
        gain = head.forward["sol"]["data"]
        check_separable(len(found), gain / (np.linalg.norm(gain, axis=1, keepdims=True) + 1e-30))
    notes.add(
        f"The {len(found)} source(s) were put at the given seeds, whether or not the data call for "
        "them. Their confidence says whether a free search finds a source there."
    )
    return found


def check_separable(n_seeds: int, gain: FloatArray) -> None:
    """Refuse more seeds than half the patterns that a lead field reaches: no fit is then unique."""
    if n_seeds < 2:
        return
    power = np.linalg.eigvalsh((gain @ gain.T).astype(float))
    most = int(np.sum(power > _WEAKEST**2 * power[-1])) // 2
    if n_seeds > most:
        raise ValueError(
            f"seeds has {n_seeds} places, and these sensors can separate at most {most}. Give "
            "fewer, or use zone_signals for a signal in every zone."
        )


def _zone(name: str, head: Head) -> IntArray:
    names = list(head.zones.names)
    if name not in names:
        like = [own for own in names if name.casefold() in own.casefold()]
        raise ValueError(
            f"seeds has {name!r}, which is no zone of this head. "
            + (f"Choose from {listed(like or names)}." if names else "Give zones=.")
        )
    if not len(own := np.flatnonzero(head.zones.index == names.index(name))):
        raise ValueError(f"The seed {name!r} holds no location. Use a finer source space.")
    return own


def _position(seed: Any, head: Head, notes: Notes) -> IntArray:
    try:
        point = np.asarray(seed, float)
    except (TypeError, ValueError):
        point = np.zeros(0)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise ValueError(f"seeds must be {_FORMS}; one of them is {seed!r}.")
    if 0 < np.abs(point).max() < 0.2:
        raise ValueError(f"seeds has {point.tolist()}, which looks like metres. Give MNI mm.")
    mni, why = head.mni
    if np.isnan(mni).all():
        raise ValueError(" ".join(["seeds are MNI positions, which this head lacks.", *why]))
    distances = np.linalg.norm(mni - point, axis=1)
    at = int(np.nanargmin(distances))
    if distances[at] > _FARTHEST:
        raise ValueError(
            f"seeds has {point.tolist()}, {distances[at]:.0f} mm from the nearest location of the "
            "source space. Give MNI mm, or a forward with a volume source space."
        )
    tell = notes.warn if distances[at] > _FARTHEST / 2 else notes.add
    tell(f"The seed {point.tolist()} was moved {distances[at]:.0f} mm, to the nearest location.")
    return np.array([at])
