"""The head of a fit: its source space, lead field, mesh, zones and MNI coordinates."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from os import fspath
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans

from .._solvers.types import Cortex, FloatArray, Geometry, IntArray
from .._utils.notes import Notes
from .anatomy import Anatomy, deep_structures, lobe_index, mni_positions, scanner_transform
from .atlases import is_label_volume
from .elsewhere import DEEP, fields_elsewhere
from .fsaverage import head_to_mri, load_correction
from .space import Orientation, Space, make_cortex
from .template import (
    MEG_DISPLACEMENT,
    is_corrected,
    is_meg_only,
    is_template_forward,
    make_template_forward,
    template_notes,
)
from .zones import ZoneMap, map_zones, with_nearest


@dataclass(frozen=True, eq=False)
class Head:
    """A forward, with all that a fit derives from it. Each part is made once, when first needed."""

    forward: mne.Forward
    space: Space
    orientation: Orientation
    is_template: bool
    subjects_dir: str | Path | None
    atlas: Any  # The user's ``zones``.

    @classmethod
    def build(
        cls,
        forward: Any,
        notes: Notes,
        *,
        info: mne.Info | None = None,
        loose: float | str = "auto",
        zones: Any = None,
        subjects_dir: str | Path | None = None,
    ) -> "Head":
        """Check a forward. With none, use the template under the electrodes of ``info``."""
        if forward is None and info is not None:
            forward = make_template_forward(info)
        if not isinstance(forward, mne.Forward):
            raise TypeError(
                f"forward must be mne.Forward, got {type(forward).__name__}. The order of "
                "arguments is evoked, forward, noise_cov. Read one with "
                "mne.read_forward_solution, or make one with mne_sparse.make_template_forward."
            )
        if is_template := is_template_forward(forward, subjects_dir):
            notes.inherit(template_notes(forward, subjects_dir))  # Logged when it was made.
        space = Space.from_forward(forward)
        orientation = Orientation.of(forward, space, loose, notes)
        head = cls(forward, space, orientation, is_template, subjects_dir, zones)
        head.zones  # noqa: B018  A wrong atlas is refused before the fit.
        return head

    def gain(self, names: list[str]) -> FloatArray:
        """Return the lead field of some channels, shape (n_channels, n_locations * n_orient)."""
        gain, order = self.forward["sol"]["data"], list(self.forward["sol"]["row_names"])
        if order != names:
            row = {name: i for i, name in enumerate(order)}
            gain = gain[[row[name] for name in names]]
        gain = np.asfortranarray(gain, gain.dtype.newbyteorder("=")).view()  # As MNE makes it.
        gain.flags.writeable = False
        if not np.isfinite(total := np.vdot(gain.T, gain.T)) or total == 0:
            raise ValueError(
                "The gain of forward is zero, or holds NaN or infinity. Recompute it, keeping "
                "sources away from the surfaces and from the centre of a sphere (mindist=, "
                "exclude=)."
            )
        return gain

    def channel_locations(self, names: list[str]) -> FloatArray:
        """Return the head-frame position that the forward has for each of some electrodes."""
        placed = {ch["ch_name"]: ch["loc"][:3] for ch in self.forward["info"]["chs"]}
        return np.array([placed[name] for name in names])

    def field_error(self, names: list[str]) -> FloatArray:
        """Return the covariance of the template's error at some electrodes, (n, n).

        It is that of a dipole's average-referenced field of unit norm, in a real head under a real
        cap, less the template's best field at the dipole's true place.
        """
        if not self.is_template:
            raise ValueError("The error of the lead field was measured for the template only.")
        return load_correction().misfit_covariance(self._in_mri(names))

    def fields_elsewhere(self, names: list[str]) -> dict[str, FloatArray]:
        """Return the template's fields at some electrodes of what a cortex leaves out."""
        is_cortex = self.space.n_cortical == len(self.space.positions)
        is_free = self.orientation.axes.shape[1] == 3  # Else free sites would win by that alone.
        fields = fields_elsewhere(self._in_mri(names)) if is_cortex and is_free else {}
        turn = (self.space.mri_head @ head_to_mri())[:3, :3]  # From fsaverage's head frame.
        return {name: turn @ own for name, own in fields.items()}

    def _in_mri(self, names: list[str]) -> FloatArray:
        return apply_trans(np.linalg.inv(self.space.mri_head), self.channel_locations(names))

    @property
    def displacement(self) -> tuple[float, float]:
        """How far the template moves a source along one axis, as standard deviations in metres.

        The first is shared by a person's sources, and the second is each source's own. Both are
        zero in the person's own head.
        """
        if not self.is_template:
            return 0.0, 0.0
        if is_meg_only(self.forward["info"]):
            return MEG_DISPLACEMENT
        correction = load_correction()
        if is_corrected(self.forward):
            shared, own = correction.displacement
        else:
            shared, own = correction.uncorrected_displacement
        return float(shared), float(own)

    @cached_property
    def _aparc(self) -> ZoneMap:
        return map_zones(None, self.space, self.subjects_dir)

    @cached_property
    def zones(self) -> ZoneMap:
        """The zones that name the sources."""
        if self.atlas is None:
            return self._aparc
        return map_zones(self.atlas, self.space, self.subjects_dir)

    @cached_property
    def _structures(self) -> tuple[list[str], IntArray]:
        return deep_structures(self.space, self.forward["src"], self.subjects_dir)

    @cached_property
    def mni(self) -> tuple[FloatArray, list[str]]:
        """Each location's MNI305 position in mm; or NaN, and what would give it."""
        return mni_positions(self.space, self.subjects_dir)

    @cached_property
    def geometry(self) -> Geometry:
        """The source space as arrays, for a solver."""
        space, axes, src = self.space, self.orientation.axes, self.forward["src"]
        is_medial = None
        if space.n_cortical and self._aparc.names:
            is_medial = (self._aparc.index < 0) & (np.arange(len(axes)) < space.n_cortical)
        cache = _kept_for(space.positions, space.normals, axes, is_medial, [s["np"] for s in src])

        def cortex() -> Cortex | None:
            if "cortex" not in cache:
                cache["cortex"] = make_cortex(src, space, axes)
            return cache["cortex"]

        return Geometry(
            positions=space.positions,
            axes=axes,
            orient_scale=self.orientation.scale,
            midline=space.midline,
            is_medial=is_medial,
            is_template=self.is_template,
            deep=DEEP,
            cortex=cortex,
            cache=cache,
        )

    def anatomy(self, active: IntArray, reported: list[int], notes: Notes) -> Anatomy:
        """Return what a result keeps of the head, with a zone for each active location."""
        (mni, why), zones, folder = self.mni, self.zones, self.subjects_dir
        index, unzoned = with_nearest(zones, self.space, active)
        notes.add(*zones.notes, *why)
        (deep, within), lobes = self._structures, lobe_index(self._aparc.names, self._aparc.index)
        lobes = np.where(within >= 0, lobe_index(deep, within), lobes)
        # A user's labels or label volume are left as they are.
        deep = (
            deep if isinstance(self.atlas, str | None) and not is_label_volume(self.atlas) else []
        )
        if deep:
            index = np.where(within >= 0, len(zones.names) + within, index)
            unzoned = unzoned[within[unzoned] < 0]
            notes.add("Locations in deep structures are named from the subject's segmentation.")
        if np.isin(reported, unzoned).any():
            notes.add(
                "Sources that lie in no zone, as on the medial wall, are named after the nearest."
            )
        return Anatomy(
            space=self.space,
            mni=mni,
            zone_names=[*zones.names, *deep],
            zone_index=index,
            atlas=zones.atlas,
            subjects_dir=None if folder is None else fspath(folder),
            unzoned=unzoned,
            lobe_index=lobes,
            n_structures=len(deep),
            mri_scanner=None if self.is_template else scanner_transform(self.space.subject, folder),
        )


def _kept_for(*contents: Any) -> dict[Any, Any]:
    """Return the cache that belongs to some arrays and plain values."""
    digest = hashlib.sha256()
    for item in contents:
        is_array = isinstance(item, np.ndarray)
        digest.update(repr((item.shape, item.dtype) if is_array else item).encode())
        if is_array:
            digest.update(np.ascontiguousarray(item).data)
    return _kept(digest.digest())


@lru_cache(maxsize=4)
def _kept(digest: bytes) -> dict[Any, Any]:
    """Keep what was computed from the last few source spaces, by their contents."""
    return {}


def forget() -> None:
    """Drop all that was kept of earlier heads."""
    _kept.cache_clear()
