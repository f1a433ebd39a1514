"""The smoothed L0 paper (Xu et al. 2009): charges on a 10 mm grid, 128 electrodes, no noise."""

import numpy as np
import pandas as pd
from mne.io.constants import FIFF
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from .bench import NO_NOISE, Head, is_exact, mean, percent


def tables(runs):
    model = Head(128, 10, False)
    model.forward, model.fixed = charge_forward(model.free), True
    rows = []
    for method, options in [
        ("smoothed_l0", {}),
        ("smoothed_l0", {"swaps": False}),
        ("lasso", {}),
        ("loreta", {}),
    ]:
        row = {"Method": method + ", swaps=False" * bool(options)}
        for count in (1, 2, 3):
            truths = [model.sources(count, seed) for seed in range(runs(20))]
            recordings = (model.record(truth, 0, snr=NO_NOISE) for truth in truths)
            estimates = [model.solve(method, recording, **options) for recording in recordings]
            row[f"{count}: exact"] = percent(list(map(is_exact, truths, estimates)))
            row[f"{count}: mm"] = mean(list(map(model.emd, truths, estimates)))
        rows.append(row)
    yield "charges", pd.DataFrame(rows)


def charge_forward(forward):
    """Turn the dipole forward of a grid into one of charges, one column per location.

    A dipole's potential is the gradient of a charge's, so we integrate it along the edges of the
    grid by least squares. Each charge's current returns evenly through the whole grid.
    """
    points = forward["source_rr"]
    gain = forward["sol"]["data"].astype(float).T.reshape(len(points), 3, -1)
    step = KDTree(points).query(points[0], [2])[0][0]
    start, end = KDTree(points).query_pairs(1.5 * step, output_type="ndarray").T
    rises = np.einsum("ei,eic->ec", points[end] - points[start], gain[start] + gain[end]) / 2
    identity = sparse.eye_array(len(points), format="csr")
    difference = identity[end] - identity[start]
    potentials = spsolve(difference.T @ difference + 1e-9 * identity, difference.T @ rises)
    charges = forward.copy()
    # Dividing by the step gives the unit of a dipole forward.
    charges["sol"].update(data=(potentials - potentials.mean(0)).T / step, ncol=len(points))
    charges.update(source_ori=FIFF.FIFFV_MNE_FIXED_ORI, source_nn=forward["source_nn"][2::3])
    return charges
