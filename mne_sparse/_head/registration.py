"""Fitting a cloud of electrode positions, in any unit, to the template's scalp."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from mne.transforms import apply_trans
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from .._solvers.types import FloatArray
from . import fsaverage
from .caps import (
    Positions,
    contradiction,
    head_axes,
    matching_layout,
    on_scalp,
    stack,
    standard_cap,
    template_sites,
)
from .channel_names import read_names
from .fsaverage import load_correction
from .geometry import (
    fit_similarity,
    fit_sphere,
    project_on_mesh,
    sliding_directions,
    stretch_and_move,
)

MIN_POSITIONS = 6
_MAX_MEDIAN_OFFSET = 0.022  # metres between electrodes and the sites that they are named after
# Expected errors, which weigh the fit: in metres, and in the logarithm of a stretch.
_SCALP_ERROR, _LANDMARK_ERROR, _STRETCH = 0.003, 0.006, 0.1
# Labs touch the ear at different heights. Rows are left ear, nasion and right ear.
_FIDUCIAL_ERROR = _LANDMARK_ERROR * np.array([[1, 1, 3.5], [1, 1, 1], [1, 1, 3.5]])
# The axes follow those ear points, and nothing says where on the head a numbered cap must sit.
_ROUGH_ERROR = 3.5 * _LANDMARK_ERROR
# Heads differ less in their proportions than in size: by this much in ten segmented ones.
_PROPORTION_ERROR = 0.025
# Once the turn of a whole cap is taken out, its electrodes lie this near their sites along one
# axis (Okamoto et al. 2004, doi:10.1016/j.neuroimage.2003.08.026).
_SITE_ERROR = 0.0035
_SAME_ORIGIN = 0.3  # of the head's radius
_STEP = 1.5e-8  # of a difference quotient


def is_spherical(points: FloatArray) -> bool:
    """Tell whether points lie on a sphere, as those of no real head do."""
    centre, radius = fit_sphere(points)
    return bool(np.abs(np.linalg.norm(points - centre, axis=1) / radius - 1).max() < 0.01)


@cache
def register_standard_cap(cap: str) -> tuple[FloatArray, str]:
    """Register the whole of one of MNE's montages, so that any part of it lands the same."""
    positions, fiducials = standard_cap(cap)
    return register(positions, fiducials, read_names(list(positions)).sites, is_standard=True)


def register(
    positions: Positions,
    fiducials: FloatArray | None,
    sites: dict[str, str],
    is_standard: bool = False,
) -> tuple[FloatArray, str]:
    """Return the 4x4 transform from positions to the template's MRI frame, and what guided it.

    A head is too round for its shape alone to fix the rotation, so landmarks do that: the
    fiducials or the head frame that they define, unless the channel names contradict them; or the
    names, be they 10-05 sites or the numbers of a known cap; or the axes. Where no names can check
    them, the cap's shape does. A cap may sit turned on the head, so beside fiducials the names say
    only how far it reaches. That settles the head's height, which the ear points leave open.
    """
    points = stack(positions, sorted(positions))
    named = sorted(set(positions) & set(sites))
    anchors = stack(positions, named)
    targets = stack(template_sites(), [sites[name] for name in named])
    by_names, tolerance, name_error = "the 10-05 names", _MAX_MEDIAN_OFFSET, _LANDMARK_ERROR
    if len(named) < MIN_POSITIONS and not is_standard and (layout := matching_layout(positions)):
        cap, same = layout
        named, by_names = sorted(same), f"the layout of {cap}"
        tolerance, name_error = 2 * tolerance, _ROUGH_ERROR
        anchors = stack(positions, named)
        on_cap = stack(standard_cap(cap)[0], [same[name] for name in named])
        targets = on_scalp(apply_trans(register_standard_cap(cap)[0], on_cap))

    remedy = (
        "Check the electrode file's axes and row order, or place the electrodes by name with "
        "set_montage(None)."
    )
    if len(named) >= MIN_POSITIONS and _misfit(-anchors, targets) < _misfit(anchors, targets) / 2:
        raise ValueError(
            f"The electrode positions contradict the channel names: they are mirrored. {remedy}"
        )

    is_measured = not is_standard and not is_spherical(points)
    guides: list[tuple[str, FloatArray, FloatArray, FloatArray | float]] = []
    if fiducials is not None and not is_spherical(points) and _same_head(points, fiducials):
        guides.append(("the fiducials", fiducials, fsaverage.fiducials(), _FIDUCIAL_ERROR))
    elif len(named) >= MIN_POSITIONS and is_measured and _is_head_frame(points):
        guides.append(("the head frame's axes", *_by_head_frame(points)))
    if len(named) >= MIN_POSITIONS:
        guides.append((by_names, anchors, targets, name_error))
    elif is_spherical(points):
        guide = "taking the sphere's equator as the Fpz-T7-Oz line"
        guides.append((guide, *_by_equator(points), _LANDMARK_ERROR))
    else:
        guides.append(("taking the axes as right, front and up", *_by_axes(points), _ROUGH_ERROR))
    if len(named) < MIN_POSITIONS and not is_standard:
        _check_shape(points, fiducials if guides[0][0] == "the fiducials" else None)

    for guide, landmarks, template_landmarks, error in guides:
        errors = np.broadcast_to(error if is_measured else _LANDMARK_ERROR, landmarks.shape)
        # Rough landmarks leave the stretch open, which a real head's proportions then settle.
        keep_shape = bool(errors.max() > _LANDMARK_ERROR)
        may_turn = is_measured and guide != by_names and len(named) >= MIN_POSITIONS
        cap_points = (anchors, targets) if may_turn else (anchors[:0], targets[:0])
        affine = _fit(keep_shape, points, landmarks, template_landmarks, errors, *cap_points)
        if len(named) < MIN_POSITIONS:
            return affine, guide
        moved = apply_trans(affine, anchors)
        offset = rest = np.median(np.linalg.norm(moved - targets, axis=1))
        if may_turn:
            rest = np.median(np.linalg.norm(_offsets_after_turn(moved, targets), axis=1))
        if rest <= tolerance and offset <= 2 * _MAX_MEDIAN_OFFSET:
            return affine, guide
    raise ValueError(
        "The electrode positions contradict the channel names: at best they lie a median "
        f"{1e3 * offset:.0f} mm from the sites of those names. {remedy}"
    )


def _check_shape(points: FloatArray, fiducials: FloatArray | None) -> None:
    if fiducials is not None and (fault := contradiction(points, head_axes(fiducials))):
        raise ValueError(
            f"The fiducials contradict the electrode positions: {fault}. They are exchanged or an "
            "axis is mirrored; correct the electrode file."
        )
    if fiducials is None and (fault := contradiction(points, np.eye(3))):
        raise ValueError(
            f"The axes of the electrode positions are not right, front and up: {fault}. Add the "
            "fiducials (nasion, LPA, RPA), or give the axes with --axes, such as ALS for EEGLAB's."
        )


def _misfit(points: FloatArray, targets: FloatArray) -> float:
    return float(np.linalg.norm(apply_trans(fit_similarity(points, targets), points) - targets))


def _same_head(points: FloatArray, fiducials: FloatArray) -> bool:
    """Tell whether fiducials have the unit and origin of the electrodes."""
    centre, radius = fit_sphere(points)
    return bool(np.all(np.abs(np.linalg.norm(fiducials - centre, axis=1) / radius - 1.1) < 0.5))


def _by_equator(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the 10-20 sites of a sphere and of the template, as BESA and EEGLAB define them."""
    sphere = standard_cap("easycap-M1")[0]
    names = standard_cap("fsaverage_1020")[0].keys() & sphere.keys()
    unit = stack(sphere, sorted(names))
    centre, radius = fit_sphere(points)
    landmarks = centre + radius * unit / np.linalg.norm(unit, axis=1, keepdims=True)
    return landmarks, stack(template_sites(), sorted(names))


def _by_axes(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the ends of the head frame's axes on the spheres that fit a cap and the template."""
    axes = np.vstack([np.eye(3), -np.eye(3)])
    centre, radius = fit_sphere(points)
    template_centre, template_radius = _template_sphere()
    turned = apply_trans(fsaverage.head_to_mri(), axes, move=False)
    return centre + radius * axes, template_centre + template_radius * turned


def _is_head_frame(points: FloatArray) -> bool:
    """Tell whether the origin lies between the ears: well below the centre of the cap."""
    centre, radius = fit_sphere(points)
    usual, usual_radius = _template_sphere()
    usual = apply_trans(np.linalg.inv(fsaverage.head_to_mri()), usual)
    return bool(np.linalg.norm(centre / radius - usual / usual_radius) < _SAME_ORIGIN)


def _by_head_frame(points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return fiducials that lie on the axes, the template's, and errors: how far out is a guess."""
    usual = apply_trans(np.linalg.inv(fsaverage.head_to_mri()), fsaverage.fiducials())
    errors = np.where(np.eye(3)[[0, 1, 0]], _ROUGH_ERROR, _FIDUCIAL_ERROR)
    return usual * fit_sphere(points)[1] / _template_sphere()[1], fsaverage.fiducials(), errors


@cache
def _template_sphere() -> tuple[FloatArray, float]:
    return fit_sphere(stack(template_sites(), list(standard_cap("fsaverage_1010")[0])))


def _offsets_after_turn(points: FloatArray, sites: FloatArray) -> FloatArray:
    """Return how far points lie from their sites along the scalp, if the cap may turn as one."""
    centre, radius = _template_sphere()
    own, usual = (
        (x - centre) / np.linalg.norm(x - centre, axis=1, keepdims=True) for x in (points, sites)
    )
    return radius * (own - Rotation.align_vectors(own, usual)[0].apply(usual))


def _fit(keep_shape: bool, *arrays: FloatArray) -> FloatArray:
    """Bring points to the scalp and landmarks to their targets; stray points count for little.

    The arrays are the points, the landmarks, their targets and their expected errors; then the
    electrodes that have a site, and those sites.
    """
    return _fit_once(keep_shape, *(rows.astype(float).tobytes() for rows in arrays)).copy()


@lru_cache(maxsize=64)
def _fit_once(keep_shape: bool, *rows: bytes) -> FloatArray:
    arrays = (np.frombuffer(own).reshape(-1, 3) for own in rows)
    points, landmarks, targets, errors, anchors, sites = arrays
    start = fit_similarity(landmarks, targets)
    points, landmarks, anchors = (apply_trans(start, x) for x in (points, landmarks, anchors))
    # However many there are, the scalp counts as 30 points, and landmarks and sites as 6 each.
    scalp_weight, landmark_weight = np.sqrt(30 / len(points)), np.sqrt(6 / len(landmarks))
    vertices, triangles = fsaverage.scalp_mesh()
    proportions = load_correction().proportions

    def residuals(parameters: FloatArray, nearest: Callable[..., FloatArray]) -> FloatArray:
        affine = stretch_and_move(parameters)
        moved, stretch = apply_trans(affine, points), parameters[3:6]
        terms = [
            scalp_weight * _tempered((moved - nearest(moved)) / _SCALP_ERROR),
            landmark_weight * _tempered((apply_trans(affine, landmarks) - targets) / errors),
            stretch / _STRETCH,
            keep_shape * (stretch - stretch.mean() - proportions) / _PROPORTION_ERROR,
        ]
        if len(sites):
            offsets = _offsets_after_turn(apply_trans(affine, anchors), sites)
            terms.append(np.sqrt(6 / len(sites)) * _tempered(offsets / _SITE_ERROR))
        return np.concatenate(terms)

    def jacobian(parameters: FloatArray, _: object) -> FloatArray:
        """Search the scalp once for all parameters: a small step stays on its triangle."""
        here = apply_trans(stretch_and_move(parameters), points)
        weights = project_on_mesh(here, vertices, triangles)
        spots, slides = weights @ vertices, sliding_directions(weights, vertices)

        def nearest(moved: FloatArray) -> FloatArray:
            return spots + np.einsum("pij,pj->pi", slides, moved - here)

        values = np.array([residuals(parameters + step, nearest) for step in _STEP * np.eye(9)])
        return (values - residuals(parameters, nearest)).T / _STEP

    options = dict(x_scale=[1] * 6 + [0.1] * 3, ftol=1e-5, max_nfev=30)
    fit = least_squares(residuals, np.zeros(9), jacobian, args=(on_scalp,), **options)
    return stretch_and_move(fit.x) @ start


def _tempered(errors: FloatArray) -> FloatArray:
    """Shrink error vectors so that their squares grow only linearly beyond two units."""
    return (errors / (1 + np.sum(errors**2, axis=1, keepdims=True) / 4) ** 0.25).ravel()
