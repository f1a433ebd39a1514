"""SESAME as a contestant. It needs ``pip install sesameeg`` and this package's ``3d`` extra."""

import contextlib
import io

import mne
import numpy as np

# The noise is low-passed at 30 Hz, and SESAME takes samples as independent.
EVERY = 4
_prepared = {}


def _model(case, fixed):
    """Return a SESAME object that holds the neighbours, which take long, and the lead field."""
    from sesameeg.mne import prepare_sesame

    key = id(case.forward), fixed
    if key not in _prepared:
        forward = mne.convert_forward_solution(case.forward, force_fixed=fixed)
        first = prepare_sesame(forward, case.evoked)
        _prepared[key] = first.neigh, first.neigh_p, first.lead_field, case.forward
    return _prepared[key][:3]


def sesame(case, noise_std, loose=1.0):
    """``noise_std`` is of the whitened data; 0 is SESAME's own guess.

    SESAME has no loose orientations: any ``loose`` under 1 fixes them to the normals.
    """
    from sesameeg import Sesame

    np.in1d = np.isin  # noqa: NPY201 (sesameeg 0.0.3 uses this name, which NumPy has dropped)
    np.random.seed(0)  # noqa: NPY002 (it draws from the global generator)
    whitener = mne.cov.compute_whitener(case.noise_cov, case.evoked.info, pca=True)[0]
    whitener *= np.sqrt(case.evoked.nave)
    positions = case.forward["source_rr"]
    with contextlib.redirect_stdout(io.StringIO()):
        neighbours, odds, gain = _model(case, loose < 1)
        fit = Sesame(
            positions,
            whitener @ gain,
            whitener @ case.evoked.data[:, ::EVERY],
            n_matrix=neighbours,
            np_matrix=odds,
            noise_std=noise_std or None,
            fixed_ori=loose < 1,
        )
        fit.apply_sesame()
    found = list(fit.est_locs[-1])
    if not found:
        return np.zeros((0, 3)), np.zeros(0)
    moments = fit.est_dip_moms.reshape(len(fit.est_dip_moms), len(found), -1)
    return positions[found], np.sqrt(np.sum(moments**2, axis=(0, 2)))
