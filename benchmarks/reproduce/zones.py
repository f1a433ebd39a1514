"""The zone paper (Saha et al.): whole zones as sources, under 19, 33 and 71 electrodes."""

import mne
import numpy as np
import pandas as pd

import mne_sparse
from mne_sparse import metrics
from mne_sparse.simulation import simulate_sources

from .bench import NO_NOISE, SHARED, head, mean, spread

ATLASES = ("brodmann_mricron", "aparc")
CAPS = (19, 33, 71)
# What the paper gives as numbers, by the number of electrodes.
PAPER_COUNTS = {
    19: "1: 0.86, 2: 0.40",
    33: "1: 0.98, 2 and 3: 0.70 or more",
    71: "1 and 2: 1, 6: 0.70",
}
PAPER_NOISE = {19: "15: about 0.5", 33: "15: above 0.5", 71: "5: above 0.5"}
PAPER_PARTS = {100: (0.99, 0.99), 90: (0.94, 0.98), 80: (0.73, 0.95)}
PAPER_PARTS |= {70: (0.54, 0.89), 60: (0.47, 0.84), 50: (0.38, 0.78)}


class Zoned:
    """A head whose cortex is divided by an atlas."""

    def __init__(self, n_electrodes, atlas):
        self.head, self.atlas = head(n_electrodes, "ico4", False), atlas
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

    def find(self, recording, basis, forward=None):
        """Return the names of the zones found, strongest first."""
        evoked, cov, _ = recording
        options = dict(method="zone_sbl", zones=self.atlas, basis=basis, verbose="error")
        fit = mne_sparse.fit_sources(evoked, forward or self.head.forward, cov, **options)
        return list(fit.to_data_frame()["zone"])

    def distance(self, true, found):
        centroids = (
            [self.head.positions[self.members[n]].mean(0) for n in x] for x in (true, found)
        )
        return metrics.error_distance(*centroids)

    def trial(self, count, seed, share=1.0, **noise):
        """Run the paper's protocol once; return the error distance of all and of the best zone."""
        rng = np.random.default_rng([seed, count])
        true = rng.choice(self.names, count, replace=False)
        found = self.find(
            self.head.record(self.activate(true, rng, share), seed, **noise), "cartesian"
        )
        return self.distance(true, found), self.distance(true, found[:1])


def _around(points, share, rng):
    """Return a share of some points: those nearest to a random one."""
    order = np.argsort(np.linalg.norm(points - rng.choice(points), axis=1))
    return order[: int(np.ceil(share * len(points)))]


def _rate(distances):
    return f"{metrics.success_rate(distances):.2f}"


def tables(runs):
    models = {(atlas, cap): Zoned(cap, atlas) for atlas in ATLASES for cap in CAPS}
    yield "zones_counts", by_count(models, runs(30))
    yield "zones_noise", by_noise(models, runs(30))
    yield "zones_parts", by_part([models[atlas, 33] for atlas in ATLASES], runs(30))
    yield "zones_conditioning", conditioning(models)
    yield "zones_cortex", on_cortex([models[atlas, 71] for atlas in ATLASES], runs)


def by_count(models, n_runs):
    """Tables I and II and figure 5: the success rate, and the error of the failures."""
    rows = []
    for (atlas, cap), model in models.items():
        row = {"Atlas": atlas, "Electrodes": cap}
        for count in range(1, 7):
            errors = np.array([model.trial(count, s, snr=NO_NOISE)[0] for s in range(n_runs)])
            failures = errors[errors > 0]
            row[str(count)] = _rate(errors) + (f" [{mean(failures, 0)}]" if len(failures) else "")
        rows.append(row | {"Paper": PAPER_COUNTS[cap]})
    return pd.DataFrame(rows)


def by_noise(models, n_runs):
    """Figure 6."""
    rows = []
    for (atlas, cap), model in models.items():
        row = {"Atlas": atlas, "Electrodes": cap}
        for snr in range(5, 31, 5):
            errors = [model.trial(1, s, snr=snr, convention="peak")[0] for s in range(n_runs)]
            row[f"SNR {snr}"] = _rate(errors)
        rows.append(row | {"Paper": PAPER_NOISE[cap]})
    return pd.DataFrame(rows)


def by_part(models, n_runs):
    """Tables III and IV."""
    rows = []
    for share, paper in PAPER_PARTS.items():
        row = {"Active": f"{share}%"}
        for model in models:
            errors = np.array([model.trial(1, s, share / 100, snr=NO_NOISE) for s in range(n_runs)])
            row[model.atlas] = " / ".join(map(_rate, errors.T))
        rows.append(row | {"Paper": " / ".join(map(str, paper))})
    return pd.DataFrame(rows)


def conditioning(models):
    """Figure 7."""
    rows = []
    for (atlas, cap), model in models.items():
        gain = model.head.free["sol"]["data"].astype(float).reshape(cap, -1, 3)
        gain = np.hstack([gain[:, members].sum(1) for members in model.members.values()])
        gain -= gain.mean(0)
        values = np.linalg.svd(gain, compute_uv=False)
        scores = [f"{metrics.kappa(gain):.3f}", f"{metrics.coherence(gain):.4f}"]
        rows.append([atlas, len(model.names), cap, f"{values[0] / values[-2]:.0f}", *scores])
    columns = ["Atlas", "Zones", "Electrodes", "Largest / least singular value", "κ", "Coherence"]
    return pd.DataFrame(rows, columns=columns)


def on_cortex(models, runs):
    """Beyond the paper: currents along the normals at 30 dB. How often the best zone is right."""
    rows = []
    for model in models:
        names = model.names[: runs(len(model.names))]
        for basis in ("svd", "cartesian"):
            row = {"Atlas": model.atlas, "Basis": basis}
            for label, share in {"Whole zone": 1.0, "Half a zone": 0.5}.items():
                rng = np.random.default_rng(0)
                truths = (model.activate([name], rng, share, normal=True) for name in names)
                found = [model.find(model.head.record(t, rng, snr=30), basis) for t in truths]
                row[label] = mean([f[:1] == [n] for f, n in zip(found, names, strict=True)], 2)
            if (SHARED / "arena").is_dir():
                row["Whole zone, another head"] = mean(list(_other_head(model, names, basis)), 2)
            rows.append(row)
    return pd.DataFrame(rows)


def _other_head(model, names, basis):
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
        yield model.find((evoked, cov, []), basis, forward)[:1] == [label.name]
