"""The zone paper (Saha et al.): whole zones as sources, under 19, 33 and 71 electrodes."""

from itertools import product

import mne
import numpy as np
import pandas as pd

import mne_sparse
from mne_sparse import metrics
from mne_sparse.simulation import simulate_sources

from .bench import NO_NOISE, SHARED, head, mean, percent
from .heads import spread

ATLAS = "brodmann_mricron"
#: The template's own skull. Our copy of the paper lacks the section that describes its head.
SKULL_RATIO = 50
# The paper's sources are uniform, so the refined variant gets the basis that fits them.
VARIANTS = {"published": {"variant": "published"}, "refined": {"basis": "cartesian"}}
TEN_TEN_33 = """Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3
Pz P4 P8 PO3 PO4 O1 Oz O2 Fpz"""
CAPS = (19, 33, 71)
# What the paper gives as numbers, by the number of electrodes.
PAPER_COUNTS = {
    19: "1: 0.86, 2: 0.40",
    33: "1: 0.98, 2 and 3: 0.70 or more",
    71: "1 and 2: 1, 6: 0.70",
}
PAPER_NOISE = {19: "15: about 0.5", 33: "15: above 0.5", 71: "5: above 0.5"}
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

    def __init__(self, electrodes, atlas=ATLAS, skull_ratio=SKULL_RATIO):
        self.head, self.atlas = head(electrodes, "ico4", skull_ratio, False), atlas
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

    def activate(self, names, rng, share=1.0, normal=False):
        """Give a connected share of each zone unit moments, along one direction or the normals."""
        points = [self.head.positions[self.members[name]] for name in names]
        points = [part[_around(part, share, rng)] for part in points]
        axes = np.repeat(rng.standard_normal((len(names), 3)), [len(p) for p in points], axis=0)
        options = dict(amplitude=1e-9, orientations=None if normal else axes)
        return simulate_sources(self.head.forward, np.vstack(points), **options)

    def find(self, recording, options, forward=None):
        """Return the names of the zones found, strongest first."""
        evoked, cov, _ = recording
        options = dict(method="zone_sbl", zones=self.atlas, verbose="error", **options)
        fit = mne_sparse.fit_sources(evoked, forward or self.head.forward, cov, **options)
        return list(fit.to_data_frame()["zone"])

    def distance(self, true, found):
        centroids = (
            [self.head.positions[self.members[n]].mean(0) for n in x] for x in (true, found)
        )
        return metrics.error_distance(*centroids)

    def trial(self, variant, count, seed, share=1.0, **noise):
        """Run the paper's protocol once; return the error distance of all and of the best zone."""
        rng = np.random.default_rng([seed, count])
        true = rng.choice(self.names, count, replace=False)
        found = self.find(
            self.head.record(self.activate(true, rng, share), seed, **noise), VARIANTS[variant]
        )
        return self.distance(true, found), self.distance(true, found[:1])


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
    yield "zones_conditioning", conditioning()
    yield "zones_counts", by_count(models, runs(20))
    yield "zones_noise", by_noise(models, runs(20))
    yield "zones_parts", by_part(models[33], runs(30))
    yield "zones_cortex", on_cortex([models[71], Zoned(71, "aparc")], runs)


def by_count(models, n_runs):
    """Tables I and II and figure 5."""
    rows = []
    for variant, (cap, model) in product(VARIANTS, models.items()):
        row = {"Variant": variant, "Electrodes": cap}
        for count in range(1, 7):
            errors = [model.trial(variant, count, s, snr=NO_NOISE)[0] for s in range(n_runs)]
            row[str(count)] = _rate(errors)
        rows.append(row | {"Paper": PAPER_COUNTS[cap] * (variant == "published")})
    return pd.DataFrame(rows)


def by_noise(models, n_runs):
    """Figure 6."""
    rows = []
    for variant, (cap, model) in product(VARIANTS, models.items()):
        row = {"Variant": variant, "Electrodes": cap}
        for snr in (5, 15, 30):
            trials = (model.trial(variant, 1, s, snr=snr, convention="peak") for s in range(n_runs))
            row[f"SNR {snr}"] = _rate([errors[0] for errors in trials])
        rows.append(row | {"Paper": PAPER_NOISE[cap] * (variant == "published")})
    return pd.DataFrame(rows)


def by_part(model, n_runs):
    """Tables III and IV."""
    rows = []
    for share, paper in PAPER_PARTS.items():
        cells = {"paper": paper}
        for variant in VARIANTS:
            trials = [model.trial(variant, 1, s, share / 100, snr=NO_NOISE) for s in range(n_runs)]
            cells[variant] = [_rate(errors) for errors in np.transpose(trials)]
        row = {"Active": f"{share}%"}
        for i, zones in enumerate(("All", "Strongest")):
            row |= {f"{zones}: {name}": pair[i] for name, pair in cells.items()}
        rows.append(row)
    return pd.DataFrame(rows)


def conditioning():
    """Figure 7: what kappa depends on."""
    rows, named = [], tuple(TEN_TEN_33.split())
    heads = [(cap, SKULL_RATIO) for cap in CAPS] + [(33, 80), (33, 20), (33, 1)]
    for electrodes, ratio in [*heads, (named, SKULL_RATIO), (named, 20), (named, 1)]:
        model = Zoned(electrodes, skull_ratio=ratio)
        gain = model.head.free["sol"]["data"].astype(float)
        gain = gain.reshape(len(gain), -1, 3)
        gain = np.hstack([gain[:, members].sum(1) for members in model.members.values()])
        gain -= gain.mean(0)
        values = np.linalg.svd(gain, compute_uv=False)
        kappas = (f"{metrics.kappa(x):.3f}" for x in (gain, gain / np.linalg.norm(gain, axis=0)))
        label = f"{len(gain)}, " + ("10-10 cap" if electrodes == named else "spread evenly")
        scores = f"{values[0] / values[-2]:.0f}", f"{metrics.coherence(gain):.4f}"
        rows.append([label, f"1/{ratio}", *kappas, *scores])
    columns = ["Electrodes", "Skull", "κ", "κ, unit columns", "Largest / least singular value"]
    return pd.DataFrame(rows, columns=[*columns, "Coherence"])


def on_cortex(models, runs):
    """Beyond the paper: currents along the normals at 30 dB. How often the best zone is right."""
    rows = []
    choices = {
        "published": VARIANTS["published"],
        "refined, cartesian": VARIANTS["refined"],
        "refined, svd": {},
    }
    for model, (variant, options) in product(models, choices.items()):
        names = list(np.random.default_rng(0).permutation(model.names)[: runs(25)])
        row = {"Atlas": model.atlas, "Variant": variant}
        for label, share in {"Whole zone": 1.0, "Half a zone": 0.5}.items():
            rng = np.random.default_rng(0)
            truths = (model.activate([name], rng, share, normal=True) for name in names)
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
