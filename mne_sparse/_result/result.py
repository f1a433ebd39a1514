"""Everything that a fit knows, as plain data, and its tables."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import mne
import numpy as np

from .._head.anatomy import LOBES, Anatomy
from .._head.head import Head
from .._solvers.types import DEEP, FloatArray, IntArray, Solution, Source
from .._utils.notes import Notes
from .names import source_names

if TYPE_CHECKING:
    import pandas as pd

_FIRST = ("name", "confidence", "confidence_error")
_PLACE = (
    *("x_m", "y_m", "z_m", "mni_x", "mni_y", "mni_z", "hemi", "zone", "zone_probability", "atlas"),
)
#: The order of a response's released columns. Newer ones follow them.
_RESPONSE = (
    *("peak_time", "moment_nam", "radius_mm", "extent_mm", "onset", "offset", "kind", "pair"),
    *("mean_nam", "stability", "explained"),
)
_CERTAINTY = (
    *("lobe", "lobe_probability", "vertex", "ori_x", "ori_y", "ori_z"),
    *("scanner_x", "scanner_y", "scanner_z"),
)
COLUMNS = (*_FIRST, *_PLACE, *_RESPONSE, *_CERTAINTY)
_TEXT = ("name", "hemi", "zone", "atlas", "kind", "lobe")
_LIKELY = 0.01


class Measure(ABC):
    """What was measured at the sources. A subclass is a dataclass, whose fields are its file."""

    #: The ``kind`` of its file.
    KIND: ClassVar[str]

    @abstractmethod
    def columns(self, result: "Result[Any]") -> dict[str, Any]:
        """Return its own columns of the table of sources."""

    @abstractmethod
    def orientations(self, result: "Result[Any]") -> FloatArray:
        """Return the head-frame direction of each source's positive moment, (n_sources, 3)."""

    def settings(self) -> dict[str, Any]:
        """Return the settings that differ between the conditions of one fit."""
        return {}


_M = TypeVar("_M", bound=Measure)


@dataclass(frozen=True)
class Result(Generic[_M]):
    """Some sources in a head, and what was measured at them."""

    anatomy: Anatomy
    sources: tuple[Source, ...]
    active: IntArray  # The locations that have a moment, ascending.
    has_probability: bool
    converged: bool
    bad_channels: list[str]
    settings: dict[str, Any]
    notes: list[str]
    measure: _M

    @classmethod
    def of(
        cls,
        head: Head,
        found: Solution,
        measure: _M,
        bad_channels: list[str],
        settings: dict[str, Any],
        notes: Notes,
    ) -> "Result[_M]":
        """Name what a solver ``found``, and record how."""
        assert found.sources is not None
        anatomy = head.anatomy(found.active, [source.location for source in found.sources], notes)
        settings = settings | {
            "loose": head.orientation.loose,
            "template": head.is_template,
            "versions": {"mne-sparse": version("mne-sparse"), "mne": mne.__version__},
            "chosen": found.settings,
        }
        return cls(
            anatomy=anatomy,
            sources=tuple(found.sources),
            active=found.active,
            has_probability=found.has_probability,
            converged=bool(found.converged),
            bad_channels=bad_channels,
            settings=plain(settings),
            notes=notes.lines,
            measure=measure,
        )

    def rows(self, source: Source) -> IntArray:
        """Return where a source's members are among the active locations."""
        return np.searchsorted(self.active, source.members)

    def placed(self) -> tuple[Anatomy, IntArray]:
        """Return the anatomy with a further location for each deep source, and every source's."""
        at = np.array([source.location for source in self.sources], int)
        if not (deep := [source.mni for source in self.sources if source.kind == DEEP]):
            return self.anatomy, at
        at[at < 0] = len(self.anatomy.mni) + np.arange(len(deep))
        return self.anatomy.with_points(np.array(deep)), at

    def positions(self) -> FloatArray:
        """Return where each source lies in the head frame, shape (n_sources, 3)."""
        anatomy, at = self.placed()
        return anatomy.space.positions[at]

    def table(self) -> "pd.DataFrame":
        """Return one row per source, the sure ones first."""
        import pandas as pd

        anatomy, sources, (placed, at) = self.anatomy, self.sources, self.placed()
        zones, lobes, sides = placed.zone_index[at], placed.lobe_index[at], anatomy.sides
        is_deep = at >= len(sides)
        vertices = np.concatenate(anatomy.space.vertices).take(at, mode="clip")
        nearest = np.where(np.isin(at, anatomy.unzoned), " (nearest)", "")
        atlases = [
            "" if deep else anatomy.atlas_of(z) for z, deep in zip(zones, is_deep, strict=True)
        ]
        # A lobe's probability is that of the row's own side.
        sided_lobes = np.where(anatomy.lobe_index < 0, -1, 3 * anatomy.lobe_index + sides + 1)
        columns = {
            "name": source_names(anatomy, sources),
            "hemi": [_hemi(source, sides) for source in sources],
            "zone": [anatomy.zone_names[zone] if zone >= 0 else np.nan for zone in zones],
            "zone_probability": [_own_share(source, anatomy.zone_index) for source in sources],
            "atlas": [
                atlas + n if atlas else np.nan for atlas, n in zip(atlases, nearest, strict=True)
            ],
            "radius_mm": [1e3 * source.radius for source in sources],
            "extent_mm": [1e3 * source.extent for source in sources],
            "kind": [_kind(source) for source in sources],
            "pair": [source.pair if source.pair >= 0 else np.nan for source in sources],
            "confidence": [source.confidence for source in sources],
            "confidence_error": [source.confidence_error for source in sources],
            "lobe": [LOBES[lobe] if lobe >= 0 else np.nan for lobe in lobes],
            "lobe_probability": [_own_share(source, sided_lobes) for source in sources],
            "vertex": np.where(is_deep, np.nan, vertices),
        }
        for name, points in {
            "{}_m": placed.space.positions[at],
            "mni_{}": placed.mni[at],
            "ori_{}": self.measure.orientations(self),
            "scanner_{}": placed.scanner[at],
        }.items():
            columns |= dict(zip(map(name.format, "xyz"), points.T, strict=True))
        columns |= self.measure.columns(self)
        order = [name for name in (*_FIRST, *_PLACE, *_RESPONSE) if name in columns]
        order += [name for name in columns if name not in COLUMNS] + list(_CERTAINTY)
        types: dict[str, type] = {name: object if name in _TEXT else float for name in order}
        types["vertex"] = float if is_deep.any() else int
        return pd.DataFrame({name: columns[name] for name in order}).astype(types)

    def zone_table(self) -> "pd.DataFrame":
        """Return the probability of each likely zone of each source."""
        import pandas as pd

        anatomy, rows = self.anatomy, []
        for number, source in enumerate(self.sources):
            if source.probability is not None:
                mass = np.minimum(np.bincount(anatomy.zone_index + 1, source.probability)[1:], 1.0)
                likely = [z for z in np.argsort(-mass, kind="stable") if mass[z] >= _LIKELY]
                rows += [
                    (number, anatomy.zone_names[z], mass[z], anatomy.atlas_of(z)) for z in likely
                ]
        table = pd.DataFrame(rows, columns=["source", "zone", "probability", "atlas"])
        return table.astype({"source": int, "probability": float})


def _own_share(source: Source, index: IntArray) -> float:
    """Return the probability that a source lies in the part that holds its reported location."""
    if source.probability is None or index[source.location] < 0:
        return np.nan
    return min(float(source.probability[index == index[source.location]].sum()), 1.0)


def _hemi(source: Source, sides: IntArray) -> str | float:
    """Return a source's side. A deep one has that of its name, which may have none."""
    if source.kind != DEEP:
        return ("lh", np.nan, "rh")[sides[source.location] + 1]
    named = {structure.split()[0] for structure in source.name.split(" or ")}
    return "lh" if named == {"left"} else "rh" if named == {"right"} else np.nan


def _kind(source: Source) -> str:
    if source.kind or source.extent > 0:
        return source.kind or "patch"
    return "point" if len(source.members) <= 1 else "region"


def plain(value: Any) -> Any:
    """Reduce a setting to what JSON holds, so that a saved fit has the same settings."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)
