"""Measure how real heads differ from the template, and store a correction and an error model.

python tools/derive_correction.py FOLDER

FOLDER has one .npz file for each five-tissue head: ``directions`` from CENTRE to points of its
scalp, and the ``fields`` there of cortical dipoles at ``mni``, in MNI305 mm; the same points as
``skin`` in the head's own mm, and the affine ``to_mni``. The moments are not given, so each is
fitted. Displacements are measured on heads that the fit did not see.
"""

import argparse
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from mne.transforms import apply_trans
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from mne_sparse._head import fsaverage
from mne_sparse._head.caps import on_scalp, stack, standard_cap
from mne_sparse._head.fsaverage import CORRECTION_FILE, Correction
from mne_sparse._head.geometry import project_on_mesh

CENTRE, RADIUS = np.array([0, -0.018, 0.008]), 0.095
MIRROR = np.array([-1, 1, 1])
N_PATTERNS, RIDGE, N_ITERATIONS, N_MODES, N_CAPS = 48, 3e-4, 8, 80, 6
# The mean 10-20 sites of 17 people, in MNI152 mm and made symmetric (Okamoto et al. 2004,
# doi:10.1016/j.neuroimage.2003.08.026).
MEASURED_SITES = {
    ("Fp1", "Fp2"): (-29, 82.5, 0),
    ("F7", "F8"): (-69.5, 37, -7),
    ("F3", "F4"): (-45, 57.5, 40),
    ("Fz", "Fz"): (0, 53, 71),
    ("T7", "T8"): (-85.5, -23.5, -10),
    ("C3", "C4"): (-63.5, -14, 70),
    ("Cz", "Cz"): (0, -13, 101),
    ("P7", "P8"): (-71.5, -74, 2.5),
    ("P3", "P4"): (-46, -88, 59.5),
    ("Pz", "Pz"): (0, -77, 88),
    ("O1", "O2"): (-30, -113, 18),
}
# Those means and MNE's sites are two estimates of where a cap sits. Real auditory responses, and
# the cap of MNE's sample subject, speak against going all the way.
SHIFT = 0.5
# The heads end at the neck, and their fields on the lower scalp lift real temporal spikes out of
# the lobe. So the correction fades out between these heights of a direction: the 10-20 system's
# lowest ring, and the ear canals.
FULL_FROM, NONE_BELOW = -0.05, -0.45
CAP_FROM = -0.3  # The height of a direction down to which most caps reach.
# How one person's cap differs: its pitch, roll and yaw in degrees; then in metres a smooth
# displacement, over so many radians, and each electrode's own.
TURN, SMOOTH_ERROR, SMOOTH_WIDTH, OWN_ERROR = (4, 1.5, 2), 0.0035, 0.65, 0.0015

VERTICES, TRIANGLES = fsaverage.scalp_mesh()
MNE_SITES = standard_cap("fsaverage_1005")[0]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def centred(values):
    return values - values.mean(axis=0)


def scalp_along(directions):
    """Return the points of the template's scalp in some directions."""
    points = CENTRE + RADIUS * directions
    for _ in range(6):
        points = CENTRE + directions * np.linalg.norm(on_scalp(points) - CENTRE, axis=1)[:, None]
    return points


def weights_at(points):
    return project_on_mesh(points, VERTICES, TRIANGLES).toarray()


def model_fields(sources):
    """Return the template's lead field, shape (n_sources, n_vertices, 3)."""
    gain = fsaverage.scalp_gain(np.eye(len(VERTICES)), sources).astype(float)
    return gain.reshape(len(VERTICES), -1, 3).transpose(1, 0, 2)


def fit_moments(gain, fields):
    """Return the least-squares moments (n, 3, 1) of fields (n, n_points) at their own places."""
    transposed = gain.transpose(0, 2, 1)
    return np.linalg.solve(transposed @ gain, transposed @ fields[:, :, None])


def proportions(skin, mni):
    """Return the log stretches, less their mean, that put a scalp at its place on the template."""
    linear = np.linalg.lstsq(centred(skin), centred(on_scalp(mni)))[0]
    return centred(np.log(np.linalg.norm(linear, axis=0)))


class RealHead:
    """One head's dipoles, or their mirror images, and the template's at the same places."""

    def __init__(self, path, flip=1):
        with np.load(path) as file:
            self.directions = file["directions"].astype(float)
            self.sources = flip * file["mni"].astype(float) / 1e3
            fields = file["fields"].astype(float)
            skin = file["skin"][self.directions[:, 2] > CAP_FROM].astype(float)
            self.proportions = proportions(skin, apply_trans(file["to_mni"], skin) / 1e3)
        self.fields_at = RBFInterpolator(flip * self.directions, fields, kernel="cubic", degree=1)
        self.model = model_fields(self.sources)


def measured_bend():
    """Return the function from the direction of one of MNE's sites to its measured change."""
    sites = {pair[0]: np.array(xyz) for pair, xyz in MEASURED_SITES.items()}
    sites |= {pair[1]: MIRROR * xyz for pair, xyz in MEASURED_SITES.items()}
    to_305 = np.linalg.inv(fsaverage.MNI305_TO_MNI152)
    measured = (stack(sites, list(sites)) @ to_305[:3, :3].T + to_305[:3, 3]) / 1e3
    start = unit(stack(MNE_SITES, list(sites)) - CENTRE)
    return RBFInterpolator(start, unit(measured - CENTRE) - start, kernel="linear", smoothing=0.1)


def bent(directions, share):
    return unit(directions + share * measured_bend()(directions))


def worn(rng, directions, own_error=OWN_ERROR):
    """Return the directions of a cap's electrodes on one person."""
    kernel = np.exp(-cdist(directions, directions, "sqeuclidean") / (2 * SMOOTH_WIDTH**2))
    root = np.linalg.cholesky(kernel + 1e-6 * np.eye(len(kernel)))
    smooth, own = rng.standard_normal((2, *directions.shape))
    turn = Rotation.from_rotvec(TURN * rng.standard_normal(3), degrees=True)
    return unit(turn.apply(directions) + (SMOOTH_ERROR * root @ smooth + own_error * own) / RADIUS)


def on_vertices(directions, values):
    return RBFInterpolator(directions, values, kernel="linear")(unit(VERTICES - CENTRE))


def fit_map(heads, cortex):
    """Return the scale, patterns and filters that turn the template's fields into the heads'."""
    directions = heads[0].directions
    weights = centred(weights_at(scalp_along(directions)))
    everywhere = np.hstack(list(weights @ cortex))
    main = np.linalg.eigh(everywhere @ everywhere.T)[1][:, -N_PATTERNS:].T
    fields = np.vstack([unit(centred(head.fields_at(directions)).T) for head in heads])
    gain = np.vstack([weights @ head.model for head in heads])
    scores, patterns = main @ gain, np.zeros(main.T.shape)
    for _ in range(N_ITERATIONS):
        corrected = gain + patterns @ scores
        moments = fit_moments(corrected, fields)
        moments /= np.linalg.norm(corrected @ moments, axis=1, keepdims=True)
        inputs, errors = (scores @ moments)[..., 0], fields - (gain @ moments)[..., 0]
        penalty = RIDGE * len(inputs) * np.eye(N_PATTERNS)
        patterns = np.linalg.solve(inputs.T @ inputs + penalty, inputs.T @ errors).T
    patterns -= patterns[directions[:, 2] > FULL_FROM].mean(axis=0)
    patterns *= np.interp(directions[:, 2:], (NONE_BELOW, FULL_FROM), (0, 1))
    # The fields' shapes say nothing of their size, so the cortex keeps the model's.
    corrected = centred(everywhere + patterns @ main @ everywhere)
    scale = np.linalg.norm(everywhere) / np.linalg.norm(corrected)
    return scale, on_vertices(directions, patterns), main @ weights


def fit_misfit(heads, correction, rng):
    """Return a root of the covariance of the smooth misfit, and the size of the rest."""
    # These are the directions of MNE's sites: the template and a real cap bend them differently.
    directions = heads[0].directions
    weights = correction.correct(weights_at(scalp_along(bent(directions, SHIFT))))
    usual = bent(directions, 1)
    in_cap = directions[:, 2] > unit(MNE_SITES["Oz"] - CENTRE)[2] - 0.1
    errors, white = [], []
    for head in heads:
        gain = (weights - weights[in_cap].mean(axis=0)) @ head.model
        for _ in range(N_CAPS):
            cap = worn(rng, usual, own_error=0)
            fields = head.fields_at(cap)
            jitter = (
                head.fields_at(unit(cap + rng.normal(0, OWN_ERROR / RADIUS, cap.shape))) - fields
            )
            size = fields[in_cap].std(axis=0)
            fields = ((fields - fields[in_cap].mean(axis=0)) / size).T
            errors.append(fields - (gain @ fit_moments(gain[:, in_cap], fields[:, in_cap]))[..., 0])
            white.append(np.mean((jitter[in_cap] / size) ** 2))
    errors = np.vstack(errors)
    variances, modes = np.linalg.eigh(errors.T @ errors / len(errors))
    root = modes * np.sqrt(np.maximum(variances, 0))
    rest = np.sum(root[in_cap, :-N_MODES] ** 2) / in_cap.sum()
    return on_vertices(bent(directions, SHIFT), root[:, -N_MODES:]), np.sqrt(np.mean(white) + rest)


def fit_correction(pairs, cortex, rng):
    """Return the correction of some heads and their mirror images, with no displacement yet."""
    heads = [head for pair in pairs for head in pair]
    directions = unit(VERTICES - CENTRE)
    shift = scalp_along(bent(directions, SHIFT)) - scalp_along(directions)
    usual = np.mean([head.proportions for head in heads], axis=0)
    correction = Correction(*fit_map(heads, cortex), shift, usual, *[np.zeros(0)] * 4)
    misfit, white = fit_misfit(heads, correction, rng)
    return replace(correction, misfit=misfit, white_misfit=white)


def scan(gain, fields, covariance):
    """Return the place at which a dipole explains most of each field, given its error."""
    variances, modes = np.linalg.eigh(covariance)
    whitener = (modes[:, 1:] / np.sqrt(variances[1:])).T
    bases = np.linalg.qr(whitener @ gain)[0].transpose(0, 2, 1)
    scores = np.vstack(list(bases)) @ (whitener @ fields)
    return np.sum(scores.reshape(len(gain), 3, -1) ** 2, axis=1).argmax(axis=0)


def scan_errors(heads, correction, places, cortex, rng):
    """Return the errors (2, n_caps, n_sources, 3) of dipoles, with and without the correction."""
    sites = stack(MNE_SITES, list(standard_cap("fsaverage_1010")[0]))
    shifted = sites + weights_at(sites) @ correction.site_shift
    usual = bent(unit(sites - CENTRE), 1)
    caps = [(head, head.fields_at(worn(rng, usual))) for head in heads for _ in range(N_CAPS)]
    fields = np.hstack([own for _, own in caps])
    errors = []
    for weights in (correction.correct(weights_at(shifted)), weights_at(sites)):
        found = scan(weights @ cortex, fields, correction.misfit_covariance(shifted))
        errors.append(places[found].reshape(len(caps), -1, 3) - [head.sources for head, _ in caps])
    return np.array(errors)


def displacement(errors):
    """Return the root mean square, along one axis, of a person's mean error and of the rest."""
    shared = errors.mean(axis=1, keepdims=True)
    return np.sqrt([np.mean(shared**2), np.mean((errors - shared) ** 2)])


def derive(paths, n_folds=5):
    """Return the correction of some heads, and print the errors of those left out in turn."""
    rng = np.random.default_rng(0)
    pairs = [(RealHead(path), RealHead(path, MIRROR)) for path in paths]
    places = np.vstack([fsaverage.cortex(h, "white")[0][:2562] for h in fsaverage.HEMIS]) / 1e3
    cortex = model_fields(places.astype(float))
    errors = []
    for fold in range(n_folds):
        seen = [pair for number, pair in enumerate(pairs) if number % n_folds != fold]
        unseen = [pair[0] for pair in pairs[fold::n_folds]]
        errors.append(scan_errors(unseen, fit_correction(seen, cortex, rng), places, cortex, rng))
    corrected, uncorrected = np.concatenate(errors, axis=1)
    for name, own in {"corrected": corrected, "uncorrected": uncorrected}.items():
        median, most = 1e3 * np.quantile(np.linalg.norm(own, axis=2), [0.5, 0.95])
        shared, rest = 1e3 * displacement(own)
        print(f"{name}: median {median:.1f} mm, 95% within {most:.1f} mm;", end=" ")
        print(f"along an axis {shared:.1f} mm shared and {rest:.1f} mm own")
    return replace(
        fit_correction(pairs, cortex, rng),
        displacement=displacement(corrected),
        uncorrected_displacement=displacement(uncorrected),
    )


def save(correction, path):
    np.savez(path, **{name: np.asarray(x, "<f4") for name, x in asdict(correction).items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.npz"))
    if len(paths) < 5:
        parser.error("the folder must hold the .npz files of at least five heads")
    save(derive(paths), CORRECTION_FILE)
