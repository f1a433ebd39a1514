"""The zone paper (Saha et al.): whole zones as sources, under 19, 33 and 71 electrodes."""

from functools import partial
from itertools import product

import mne
import numpy as np
import pandas as pd

import mne_sparse
from mne_sparse import metrics
from mne_sparse._methods.table import METHODS
from mne_sparse.simulation import simulate_sources

from .bench import SHARED, curves, head, mean, percent, white_problem
from .heads import CSF_RATIO, spread

ATLAS = "brodmann_mricron"
#: The template's own skull. Our copy of the paper names four compartments, but no conductivity.
SKULL_RATIO = 50
ZONE_SBL = METHODS["zone_sbl"]
# The paper's sources are uniform, so the refined variant too gets the basis that fits them.
VARIANTS = {
    variant: partial(
        ZONE_SBL.solve, **ZONE_SBL.options({"variant": variant, "basis": "cartesian"}, "zone_sbl")
    )
    for variant in ("published", "refined")
}
#: The peak signal over the noise that stands for no noise.
NO_NOISE = 1e8
SNRS = (5, 10, 15, 20, 25, 30)
#: The paper finds that equation (7) with the first of these does as well as (8) with the second.
ALPHA, PAPER_BETA = 10, 2.2
CAPS = (19, 33, 71)
# For one to six zones: the success rates that are given as numbers, and the failures' mm.
PAPER_RATES = {
    19: ["0.86", "0.40"],
    33: ["0.98", "≥ 0.70", "≥ 0.70"],
    71: ["1", "1", "", "", "", "0.70"],
}
PAPER_FAILURES = {
    19: [20.6, 20.8, 26.2, 39.7, 51.3, 57.5],
    33: [14.9, 14.1, 15.2, 16.8, 27.3, 34.2],
    71: [0, 5.2, 5.0, 8.0, 11.0, 16.5],
}
PAPER_NOISE = {(19, 15): "about 0.5", (33, 15): "> 0.5", (71, 5): "> 0.5"}
# Tables III and IV: the success rate and the failures' mm, of all zones found and of the strongest.
PAPER_PARTS = {
    100: ("0.99 [15]", "0.99 [16]"),
    90: ("0.94 [15]", "0.98 [17]"),
    80: ("0.73 [15]", "0.95 [17]"),
    70: ("0.54 [16]", "0.89 [18]"),
    60: ("0.47 [17]", "0.84 [18]"),
    50: ("0.38 [18]", "0.78 [21]"),
}


class Zoned:
    """A head whose cortex is divided by an atlas."""

    def __init__(self, electrodes, atlas=ATLAS, skull_ratio=SKULL_RATIO, csf_ratio=CSF_RATIO):
        self.head, self.atlas = head(electrodes, "ico4", skull_ratio, False, csf_ratio), atlas
        self.labels = mne_sparse.read_zones(atlas)
        left, right = (part["vertno"] for part in self.head.forward["src"])
        members = [
            np.flatnonzero(np.isin(left, label.vertices))
            if label.hemi == "lh"
            else len(left) + np.flatnonzero(np.isin(right, label.vertices))
            for label in self.labels
        ]
        self.members = {x.name: m for x, m in zip(self.labels, members, strict=True) if len(m)}
        self.names = list(self.members)
        self.centroids = np.array([self.head.positions[x].mean(0) for x in self.members.values()])
        gain = self.head.free["sol"]["data"].astype(float)
        # An orthonormal basis of what an average reference leaves.
        self.basis = np.linalg.eigh(np.eye(len(gain)) - 1 / len(gain))[1][:, 1:].T
        self.gain = (gain - gain.mean(0)).reshape(len(gain), -1, 3)
        self.summed = self.basis @ np.hstack(
            [self.gain[:, x].sum(1) for x in self.members.values()]
        )

    def along_normals(self, name, rng, share):
        """Give a connected share of a zone unit moments along the cortical normals."""
        points = self.head.positions[self.members[name]]
        return simulate_sources(
            self.head.forward, points[_around(points, share, rng)], amplitude=1e-9
        )

    def find(self, recording, options, forward=None):
        """Return the names of the zones found, strongest first."""
        evoked, cov, _ = recording
        options = dict(method="zone_sbl", zones=self.atlas, verbose="error", **options)
        fit = mne_sparse.fit_sources(evoked, forward or self.head.forward, cov, **options)
        return list(fit.to_data_frame()["zone"])

    def draw(self, count, rng, share=1.0, first=None):
        """Return some zones and their field: a share of each has unit moments in one direction."""
        zones = rng.choice(len(self.names), count, replace=False) if first is None else [first]
        field = 0
        for zone in zones:
            members, axis = self.members[self.names[zone]], rng.standard_normal(3)
            members = members[_around(self.head.positions[members], share, rng)]
            field = field + self.gain[:, members].sum(1) @ axis / np.linalg.norm(axis)
        return zones, field

    def errors(self, variant, true, gain, signal, std, rng):
        """Add noise and solve; return the error distance of all zones found, and of the strongest.

        There are thousands of runs, so the solver is called on the summed gain directly.
        """
        data = signal + std * rng.standard_normal(len(signal))
        problem = white_problem(gain, data, std, self.centroids)
        solution = VARIANTS[variant](problem, zones=np.arange(len(self.names)))
        found = self.centroids[[source.location for source in solution.sources]]
        return [metrics.error_distance(self.centroids[true], x) for x in (found, found[:1])]

    def trials(self, variant, n_runs, count=1, share=1.0, snr=NO_NOISE):
        """Run the paper's protocol; return :meth:`errors`, shape (2, n_runs)."""
        errors, order = [], np.random.default_rng(0).permutation(len(self.names))
        for seed in range(n_runs):  # Single zones take turns, as in the paper.
            rng = np.random.default_rng([seed, count])
            true, field = self.draw(
                count, rng, share, order[seed % len(order)] if count == 1 else None
            )
            std = np.abs(field).max() / snr
            errors.append(self.errors(variant, true, self.summed, self.basis @ field, std, rng))
        return np.transpose(errors)


def _around(points, share, rng):
    """Return a share of some points: those nearest to a random one."""
    order = np.argsort(np.linalg.norm(points - rng.choice(points), axis=1))
    return order[: int(np.ceil(share * len(points)))]


def _rate(distances):
    """Format the success rate, and the error of the failures."""
    failures = np.array(distances)[np.array(distances) > 0]
    rate = f"{metrics.success_rate(distances):.2f}"
    return rate + (f" [{mean(failures, 0)}]" if len(failures) else "")


def tables(runs):
    models = {cap: Zoned(cap) for cap in CAPS}
    yield from by_count(models, runs(30))
    yield from by_noise(models, runs(30))
    yield "zones_parts", by_part(models[33], runs(39))
    yield from conditioning(models)
    yield "zones_equations", equations(models[33], runs(156))
    yield "zones_cortex", on_cortex([models[71], Zoned(71, "aparc")], runs)


def _brackets(value):
    return f" ({value})" if value != "" else ""


def by_count(models, n_runs):
    """Tables I and II and figure 5."""
    rates, failures, panels = [], [], {}
    for variant, (cap, model) in product(VARIANTS, models.items()):
        errors = [model.trials(variant, n_runs, count)[0] for count in range(1, 7)]
        line = [metrics.success_rate(x) for x in errors]
        panels.setdefault(f"Success, {variant}", {})[f"{cap} electrodes"] = line
        for rows, cells, paper in [
            (rates, [f"{x:.2f}" for x in line], PAPER_RATES),
            (failures, [mean(x[x > 0], 0) for x in errors], PAPER_FAILURES),
        ]:
            theirs = (paper[cap] if variant == "published" else []) + [""] * 6
            rows.append(
                [variant, cap, *(x + _brackets(y) for x, y in zip(cells, theirs, strict=False))]
            )
    columns = ["Variant", "Electrodes", *map(str, range(1, 7))]
    yield "zones_counts", pd.DataFrame(rates, columns=columns)
    yield "zones_failures", pd.DataFrame(failures, columns=columns)
    yield "zones_counts", curves(range(1, 7), panels, "Active zones", ylim=(-0.05, 1.05))


def by_noise(models, n_runs):
    """Figure 6. Its infinite SNR is table I."""
    rows, panels = [], {}
    for variant, (cap, model) in product(VARIANTS, models.items()):
        line = [metrics.success_rate(model.trials(variant, n_runs, snr=x)[0]) for x in SNRS]
        panels.setdefault(f"Success, {variant}", {})[f"{cap} electrodes"] = line
        paper = PAPER_NOISE if variant == "published" else {}
        cells = zip(SNRS, line, strict=True)
        row = {str(snr): f"{x:.2f}" + _brackets(paper.get((cap, snr), "")) for snr, x in cells}
        rows.append({"Variant": variant, "Electrodes": cap} | row)
    yield "zones_noise", pd.DataFrame(rows)
    yield "zones_noise", curves(SNRS, panels, "SNR", ylim=(-0.05, 1.05))


def by_part(model, n_runs):
    """Tables III and IV."""
    rows = []
    for share, paper in PAPER_PARTS.items():
        cells = {"paper": paper}
        for variant in VARIANTS:
            cells[variant] = list(map(_rate, model.trials(variant, n_runs, share=share / 100)))
        row = {"Active": f"{share}%"}
        for i, zones in enumerate(("All", "Strongest")):
            row |= {f"{zones}: {name}": pair[i] for name, pair in cells.items()}
        rows.append(row)
    return pd.DataFrame(rows)


def conditioning(models):
    """Figure 7, and what kappa depends on."""
    heads = {(cap, SKULL_RATIO, CSF_RATIO): model for cap, model in models.items()}
    for skull, csf in [(SKULL_RATIO, 1.0), (20, CSF_RATIO), (1, 1.0)]:
        heads[33, skull, csf] = Zoned(33, ATLAS, skull, csf)
    rows, spectra = [], {}
    for (cap, skull, csf), model in heads.items():
        values = np.linalg.svd(model.summed, compute_uv=False)
        spectra.setdefault(f"{cap} electrodes", values / values[0])
        scores = f"{metrics.kappa(model.summed):.3f}", f"{values[0] / values[-1]:.0f}"
        rows.append([cap, f"1/{skull}", f"{csf:g}", *scores])
    columns = ["Electrodes", "Skull", "CSF", "κ", "Largest / least singular value"]
    yield "zones_conditioning", pd.DataFrame(rows, columns=columns)
    panels = {"Singular value / largest": spectra}
    yield "zones_spectra", curves(range(1, max(CAPS)), panels, "Index", yscale="log")


def equations(model, n_runs):
    """Section IV.E: noise on the electrodes, equation (7), or on the whitened system, (8)."""
    left, values, right = np.linalg.svd(model.summed, full_matrices=False)
    systems = {"(7), α": (np.eye(len(left)), model.summed), "(8), β": ((left / values).T, right)}
    ratios = sorted({round(ALPHA * metrics.kappa(model.summed), 2), 1.0, 1.5, PAPER_BETA, 3.0, 5.0})
    rows = []
    for name, ratio in [("(7), α", ALPHA), *(("(8), β", beta) for beta in ratios)]:
        (transform, gain), errors = systems[name], []
        for seed in range(n_runs):
            rng = np.random.default_rng(seed)
            true, field = model.draw(1, rng, first=seed % len(model.names))
            signal = transform @ model.basis @ field
            std = np.linalg.norm(signal) / ratio / np.sqrt(len(signal))
            errors.append(model.errors("published", true, gain, signal, std, rng))
        rates = (f"{metrics.success_rate(x):.2f}" for x in np.transpose(errors))
        rows.append([f"{name} = {ratio:g}", *rates])
    return pd.DataFrame(rows, columns=["Equation", "Success", "Success of the strongest zone"])


def on_cortex(models, runs):
    """Beyond the paper: currents along the normals at 30 dB. How often the best zone is right."""
    rows = []
    choices = {
        "published": {"variant": "published"},
        "refined, cartesian": {"basis": "cartesian"},
        "refined, svd": {},
    }
    for model, (variant, options) in product(models, choices.items()):
        names = list(np.random.default_rng(0).permutation(model.names)[: runs(20)])
        row = {"Atlas": model.atlas, "Variant": variant}
        for label, share in {"Whole zone": 1.0, "Half a zone": 0.5}.items():
            rng = np.random.default_rng(0)
            truths = (model.along_normals(name, rng, share) for name in names)
            found = [model.find(model.head.record(t, rng, snr=30), options) for t in truths]
            row[label] = percent([f[:1] == [n] for f, n in zip(found, names, strict=True)])
        if (SHARED / "arena").is_dir():
            row["Whole zone, another head"] = percent(list(_other_head(model, names, options)))
        rows.append(row)
    return pd.DataFrame(rows)


def _other_head(model, names, options):
    """Take the data from a finer cortex, another skull and displaced electrodes."""
    info = mne.io.read_info(SHARED / "arena" / "electrodes-info.fif")
    picks = spread(np.array([ch["loc"][:3] for ch in info["chs"]]), 71)
    info, rng = mne.pick_info(info, picks), np.random.default_rng(0)
    forward = mne.read_forward_solution(SHARED / "arena" / "model-fwd.fif").pick_channels(
        info.ch_names
    )
    gain = np.load(SHARED / "arena" / "truth.npz")["gain"][picks].astype(float)
    for label in (label for label in model.labels if label.name in names):
        signal = 1e-10 * gain[:, label.vertices + gain.shape[1] // 2 * (label.hemi == "rh")].sum(1)
        std = signal.std() / 10**1.5
        evoked = mne.EvokedArray((signal + std * rng.standard_normal(71))[:, None], info)
        cov = mne.make_ad_hoc_cov(info, std={"eeg": std})
        yield model.find((evoked, cov, []), options, forward)[:1] == [label.name]
