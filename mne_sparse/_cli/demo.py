"""``mne-sparse demo``: a known answer, found."""

from argparse import Namespace

import mne
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from .._fit.sources import fit_sources
from .._head.anatomy import mni_positions
from .._head.space import Space
from .._head.template import make_template_forward
from .._head.zones import map_zones
from .._result.fit import SparseFit
from .._result.names import WIDESPREAD, shown_confidence
from .._solvers.types import FloatArray
from .._utils.files import replacing
from .._viz.fit import FIT_FIGURE_SIZE
from ..simulation import simulate_evoked, simulate_sources
from . import Progress

# Seeing a picture, hearing a sound, and moving the right hand: MNI mm, peak and width in s, nA·m.
_NEAR_MNI = [(20, -92, 8), (52, -20, 4), (-38, -24, 54)]
_PEAK_TIMES, _WIDTHS = np.array([0.1, 0.2, 0.38]), np.array([0.02, 0.03, 0.05])
_PEAK_NAM = np.array([30.0, 40.0, 30.0])


def run(arguments: Namespace, progress: Progress) -> int:
    """Simulate, localise, print and draw."""
    out = arguments.out
    if out.suffix.lower() != ".png" or not out.absolute().parent.is_dir():
        raise ValueError(f"--out {out} must be a .png file in a folder that exists.")
    progress.say("Simulating an evoked response on the template head ...")
    with mne.use_log_level("warning"):
        info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250, "eeg")
        # The truth lies on a finer cortex than the solver's, between its vertices.
        fine, coarse = (make_template_forward(info, spacing=s) for s in ("ico5", "ico4"))
        space = Space.from_forward(fine)
        mni = mni_positions(space, None)[0]
        between = np.concatenate(space.vertices) >= coarse["src"][0]["nuse"]
        chosen = np.where(between, cdist(_NEAR_MNI, mni), np.inf).argmin(axis=1)
        times = np.arange(-100, 151) / info["sfreq"]
        waves = np.exp(-0.5 * ((times - _PEAK_TIMES[:, None]) / _WIDTHS[:, None]) ** 2)
        truth = simulate_sources(
            fine, space.positions[chosen], times=times, waveforms=waves, amplitude=1e-9 * _PEAK_NAM
        )
        evoked, _, bad = simulate_evoked(
            truth,
            fine,
            info,
            convention="peak",
            background=0.9,
            n_outliers=1,
            outlier_site="anywhere",
        )

        progress.say("Fitting the whole epoch ...")
        fit = fit_sources(evoked.filter(None, 40), coarse)
        zones = map_zones("aparc", space, None)
        _print_comparison(fit, mni[chosen], [zones.names[zone] for zone in zones.index[chosen]])
        found = ", ".join(fit.outlier_channels) or "none"
        progress.say(f"\nBad channel: true {bad[0]}, found {found}")
        figure = Figure(FIT_FIGURE_SIZE, facecolor="white")
        fit.plot(fig=figure, title="Three simulated sources and a bad channel")
        with replacing(out) as partial:
            figure.savefig(partial, format="png", dpi=110)
    progress.say(f"Wrote {out}")
    return 0


def _print_comparison(fit: SparseFit, mni: FloatArray, zones: list[str]) -> None:
    def line(kind: str, zone: str, xyz: FloatArray, time: float, moment: float) -> str:
        place = "".join(f"{value:5.0f}" for value in xyz)
        return f"{kind:6}{zone!s:30}{place}{1e3 * time:9.0f}{abs(moment):8.0f}"

    table = fit.to_data_frame()
    table = table.assign(confidence=shown_confidence(table))[table["kind"] != WIDESPREAD]
    found = table[["mni_x", "mni_y", "mni_z"]].to_numpy()
    rows = [
        line("found", row.name, xyz, row.peak_time, row.moment_nam) + f"{row.confidence:12.2f}"
        for row, xyz in zip(table.itertuples(), found, strict=True)
    ]
    errors = cdist(mni, found)
    match = dict(zip(*linear_sum_assignment(errors), strict=True))
    columns = f"{'peak ms':>8}{'nAm':>8}{'confidence':>12}{'error mm':>10}"
    print(f"\n{'':6}{'place':30}{'MNI x, y, z (mm)':16}{columns}")
    for true, zone in enumerate(zones):
        print(line("true", zone, mni[true], _PEAK_TIMES[true], _PEAK_NAM[true]))
        print(
            f"{rows[match[true]]}{errors[true, match[true]]:10.1f}" if true in match else "missed"
        )
    for extra in sorted(set(range(len(rows))) - set(match.values())):
        print(f"{rows[extra]}{'false':>10}")
