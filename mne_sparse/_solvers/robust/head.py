"""The candidates for an atom's shape: dipoles, discs, mirrored pairs of either, and the eyes."""

from functools import cached_property

import numpy as np

from ..kernels.background import sharpening, unwhitener
from ..types import BoolArray, FloatArray, IntArray, Problem
from .atoms import Part, Shape
from .eyes import Eyes
from .families import Family
from .layout import Layout
from .priors import Priors
from .scan import Scan
from .screen import Screen


class Head:
    """The whitened lead field, from which families of candidates are cut."""

    def __init__(
        self,
        problem: Problem,
        whitener: FloatArray,
        priors: Priors,
        use_normals: bool,
        extent: bool,
    ) -> None:
        self.problem, self.whitener, self.priors = problem, whitener, priors
        self.unwhitener, self.use_normals = unwhitener(problem, whitener), use_normals
        self.eyes = Eyes(problem, whitener, self.unwhitener, priors)
        self.layout = layout = Layout.of(problem, priors)
        gain, d = problem.sensor_gain, problem.n_orient
        # A unit of moment that keeps single precision far from overflow.
        unit = 1 / np.abs(whitener @ gain[:, :: max(1, gain.shape[1] // 100)]).max()
        white = (gain.T @ (unit * whitener.T)).astype(np.float32)
        self.gain, self.unit = white.reshape(-1, d, len(whitener)), unit
        self.scale = problem.orient_scale
        power = np.einsum("ndr,ndr->nd", self.gain, self.gain)
        self._norms = np.sqrt((power if self.scale is None else power * self.scale**2).sum(1))
        self._typical = float(np.median(self._norms))
        self._norms = np.maximum(self._norms, 1e-6 * self._typical)
        cortex = layout.cortex if use_normals or extent else None
        self._hints = cortex.scatter if cortex and use_normals and d == 3 else None
        if self.scale is not None:
            self._hints = None
        self.has_discs = extent and cortex is not None
        self._least_size = 0 if use_normals else len(priors.radii) // 2
        self._patch_share = 0.5 * self.has_discs
        self._discs: dict[int, FloatArray] = {}
        self._pools: dict[tuple[int, bool], tuple[BoolArray, list[Family]]] = {}
        self._fine: dict[int, Family] = {}
        self._spans: dict[Shape, FloatArray] = {}
        self._tangents: dict[Shape, FloatArray] = {}

    @cached_property
    def sharpening(self) -> FloatArray:
        """How a whitened field changes with the skull's conductivity."""
        return self.priors.skull_error * sharpening(self.problem, self.whitener)

    def _strength(self, locations: IntArray) -> FloatArray:
        """Return the expected length of a field from some locations, relative to a typical one."""
        return (self._norms[locations] / self._typical) ** (1 - self.priors.depth)

    def _free_roots(self, locations: IntArray) -> FloatArray:
        roots = (
            np.eye(self.gain.shape[1])
            * (self._strength(locations) / self._norms[locations])[:, None, None]
        )
        return roots if self.scale is None else roots * self.scale[locations][:, None]

    def _family(
        self,
        fields: FloatArray,
        roots: FloatArray,
        share: float,
        log_prior: FloatArray,
        *where: IntArray,
    ) -> Family:
        gain = (roots.transpose(0, 2, 1) @ fields).transpose(1, 0, 2)
        return Family(
            np.ascontiguousarray(gain), np.log(share), log_prior, where[0], where[1], roots
        )

    def points(
        self, locations: IntArray, log_prior: FloatArray | None = None, hints: bool = True
    ) -> Family:
        """Return dipoles: free ones, and where the normals are known, ones that follow them."""
        priors, roots = self.priors, self._free_roots(locations)
        log_prior = self.layout.log_prior[locations] if log_prior is None else log_prior
        if hints and self._hints is not None:
            on = np.flatnonzero(locations < len(self._hints))
            spread = self._hints[locations[on]] + priors.normal_error**2 * np.eye(3)
            hinted = roots[on] @ np.linalg.cholesky(spread * 3 / (1 + 3 * priors.normal_error**2))
            free = log_prior.copy()
            free[on] += np.log(priors.free_share)
            log_prior = np.r_[free, log_prior[on] + np.log1p(-priors.free_share)]
            locations, roots = np.r_[locations, locations[on]], np.concatenate([roots, hinted])
        share, sizes = (1 - self._patch_share) * (1 - priors.pair_share), np.full(len(roots), -1)
        return self._family(self.gain[locations], roots, share, log_prior, locations[None], sizes)

    def point_pairs(self, left: IntArray, log_prior: FloatArray) -> Family:
        """Return dipoles with their mirror images, whose moments tend to be mirrored too."""
        layout, priors = self.layout, self.priors
        assert layout.axes is not None
        right = layout.mirror[left]
        turn = layout.axes[right] @ layout.reflection @ layout.axes[left].transpose(0, 2, 1)
        roots = self._paired(self._free_roots(left), self._free_roots(right), turn)
        fields = np.concatenate([self.gain[left], self.gain[right]], axis=1)
        share, sizes = (1 - self._patch_share) * priors.pair_share, np.full(len(left), -1)
        return self._family(
            fields, roots, share, log_prior + np.log(2), np.stack([left, right]), sizes
        )

    def _paired(self, left: FloatArray, right: FloatArray, turn: FloatArray) -> FloatArray:
        rho = self.priors.pair_correlation
        rows = [[left, 0 * left], [rho * right @ turn, np.sqrt(1 - rho**2) * right]]
        return np.block(rows) / np.sqrt(2)

    @cached_property
    def _sheet(self) -> FloatArray:
        """The field of each cortical location's own territory, active along its normals."""
        assert self.layout.cortex is not None
        flux = self.layout.cortex.flux.astype(np.float32)
        return (flux[:, None] @ self.gain[: len(flux)])[:, 0]

    def disc_fields(self, centres: IntArray) -> FloatArray:
        """Return the fields of the discs around some centres, shape (n, n_radii, rank)."""
        if new := [
            centre for centre in dict.fromkeys(centres.tolist()) if centre not in self._discs
        ]:
            fields = self.layout.discs(np.array(new)) @ self._sheet
            fields = fields.reshape(len(new), -1, fields.shape[1])
            self._discs.update(zip(new, fields, strict=True))
        return np.array([self._discs[centre] for centre in centres.tolist()])

    def _disc_blocks(self, centres: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return fields and roots. A disc's field is expected to be as large as its centre's."""
        fields = self.disc_fields(centres)[:, self._least_size :]
        norms = np.sqrt(np.einsum("nsr,nsr->ns", fields, fields)) + 1e-6 * self._typical
        roots = self._strength(centres)[:, None] / norms
        return fields.reshape(-1, 1, fields.shape[2]), roots.reshape(-1, 1, 1)

    def discs(self, centres: IntArray, log_prior: FloatArray, paired: bool = False) -> Family:
        """Return discs of every size, alone or with their mirror images."""
        sizes, share = np.arange(self._least_size, len(self.priors.radii)), self.priors.pair_share
        (fields, roots), locations = self._disc_blocks(centres), centres[None]
        if paired:
            locations = np.stack([centres, self.layout.mirror[centres]])
            others, other_roots = self._disc_blocks(locations[1])
            fields = np.concatenate([fields, others], axis=1)
            roots = self._paired(roots, other_roots, np.ones((1, 1)))
        return self._family(
            fields,
            roots,
            self._patch_share * (share if paired else 1 - share),
            np.repeat(log_prior + np.log((1 + paired) / len(sizes)), len(sizes)),
            np.repeat(locations, len(sizes), axis=1),
            np.tile(sizes, len(centres)),
        )

    @cached_property
    def everywhere(self) -> list[Family]:
        """Dipoles, then pairs if there can be any, on the coarse grid."""
        locations, log_prior = self.layout.coarse
        families = [self.points(locations, log_prior, hints=False)]
        if self.priors.pair_share and (left := self.layout.mirror[locations] >= 0).any():
            families.append(self.point_pairs(locations[left], log_prior[left]))
        return families

    def near(self, location: int, paired: bool = False, discs: bool = True) -> list[Family]:
        """Return the dipoles and discs, or their pairs, within reach of a location."""
        layout, reach = self.layout, self.priors.reach
        distance = layout.distances(location)
        anchors = [at for at, kind in self._pools if kind == paired and distance[at] < 0.4 * reach]
        if anchors:
            inside, families = self._pools[anchors[0], paired]
        else:
            few = min(20, len(distance) - 1)  # Even a coarse grid must offer a choice.
            inside = distance <= max(reach, np.partition(distance, few)[few])
            if paired:
                inside &= layout.mirror >= 0
            at = np.flatnonzero(inside)
            families = [self.point_pairs(at, layout.log_prior[at]) if paired else self.points(at)]
            self._pools[location, paired] = inside, families
        if not (discs and self.has_discs):
            return families[:1]
        if len(families) == 1:
            assert layout.cortex is not None
            centres, log_prior = layout.centres
            chosen = inside[centres]
            if paired:
                chosen &= layout.mirror[centres] < len(layout.cortex.flux)
            if chosen.any():
                families.append(self.discs(centres[chosen], log_prior[chosen], paired))
        return list(families)

    def discs_around(self, location: int) -> Family:
        """Return the discs within reach of a location, and at every vertex in its own cell."""
        if location not in self._fine:
            layout, distance = self.layout, self.layout.distances(location)
            assert layout.cortex is not None
            centres, log_prior = layout.centres
            fine = np.flatnonzero(distance[: len(layout.cortex.flux)] <= self.priors.cell)
            far = (distance[centres] > self.priors.cell) & (distance[centres] < self.priors.reach)
            log_prior = np.r_[layout.log_prior[fine], log_prior[far]]
            self._fine[location] = self.discs(np.r_[fine, centres[far]], log_prior)
        return self._fine[location]

    def shape(self, family: Family, scan: Scan, index: int) -> Shape:
        """Return a candidate, with the moment that a scan gave it."""
        standard, block = scan.moments(index), family.gain[:, index].astype(float)
        standard = standard if standard.any() else np.ones_like(standard)
        standard /= np.linalg.norm(standard @ block) + 1e-300
        fields, parts, size = [standard @ block], [], int(family.sizes[index])
        if len(family.locations):
            moments = np.split(family.roots[index] @ standard, len(family.locations))
            for at, moment in zip(family.locations[:, index].tolist(), moments, strict=True):
                gain = self.gain[at] if size < 0 else self._discs[at][[size]]
                parts.append(Part(at, size, moment, moment @ gain, self.layout.positions[at]))
        if not parts:
            spread = np.maximum(np.linalg.eigvalsh(block @ block.T), 0)
            return Shape(
                np.transpose(fields), (), family.log_share, spread, name=family.names[index]
            )
        priors, d = self.priors, self.gain.shape[1]
        spread, share = np.full(d, 1 / d), 1 - priors.pair_share
        if len(parts) == 2:
            apart = (1 - priors.pair_correlation) / (1 + priors.pair_correlation)
            fields.append(np.sqrt(apart) * (parts[0].field - parts[1].field))
            spread, share = np.r_[spread, apart * spread], 2 * priors.pair_share
        main = max(parts, key=lambda part: part.field @ part.field)
        match = self.screen.overlaps(main.field / (np.linalg.norm(main.field) or 1)) + 1e-12
        near = np.flatnonzero(match > 0.3 * match.max())
        misfits = np.r_[0, 1 - match[near] / match.max() + priors.field_error**2]
        log_prior = np.r_[self.layout.log_prior[main.location], self.layout.coarse[1][near]]
        strengths = self._strength(np.r_[main.location, self.layout.coarse[0][near]]) ** 2
        return Shape(
            np.transpose(fields), tuple(parts), np.log(share), spread, misfits, log_prior, strengths
        )

    @cached_property
    def screen(self) -> Screen:
        """The coarse locations' fields, for a quick look."""
        return Screen.of(self.everywhere[0].gain)

    def tangents(self, shape: Shape) -> FloatArray:
        """Return how a shape's field changes as it turns, shifts, or lies under another skull."""
        if shape not in self._tangents:
            field = shape.fields[:, 0]
            columns: list[FloatArray] = [self.sharpening @ shape.fields]
            for part in shape.parts:
                columns += self._part_tangents(part)
            tangents = np.hstack(columns)
            tangents -= np.outer(field, field @ tangents)
            values, vectors = np.linalg.eigh(tangents.T @ tangents)
            self._tangents[shape] = tangents @ vectors[:, -1 - 5 * len(shape.parts) :]
        return self._tangents[shape]

    def span(self, shape: Shape) -> FloatArray:
        """Return an orthonormal basis of the fields that a shape can reach by small changes."""
        if shape not in self._spans:
            tangents = self.tangents(shape)
            unit = tangents / np.sqrt(np.sum(tangents**2, axis=0) + 1e-3)
            self._spans[shape] = np.hstack([shape.fields[:, :1], unit])
        return self._spans[shape]

    def _part_tangents(self, part: Part) -> list[FloatArray]:
        distance, own = self.layout.distances(part.location), self.gain[part.location].astype(float)
        near = np.argpartition(distance, min(8, len(distance) - 1))[:9]
        moment = part.moment if part.size < 0 else np.linalg.lstsq(own.T, part.field, 1e-3)[0]
        step = self.priors.cell / 2
        shifts = (moment @ (self.gain[near] - own)).T * step / np.hypot(distance[near], step / 4)
        turns = own.T if self.scale is None else own.T * self.scale[part.location]
        return [shifts * np.sqrt(3 / len(near)), 0.5 * np.linalg.norm(moment) * turns]
