"""Effects in a group: false alarms, power beside eLORETA, the N400, scale, and components.

    python benchmarks/effects.py nulls rhythm_nulls -n 200 --first-seed 2000
    python benchmarks/effects.py power -n 30
    python benchmarks/effects.py n400 components
    python benchmarks/effects.py scale

Each simulated subject has two sources in both conditions, up to 12 mm from the study's, in real
30-channel noise and another head than the model's. An effect is a third source in one condition.
"""

import resource
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from unittest import mock

import joblib
import mne
import numpy as np
import pandas as pd
from scipy import signal, stats
from simulated.cases import make_parser, show, start
from simulated.heads import MODEL_SKULL, _bem, electrode_info, recordings
from simulated.studies import CONDITIONS, WINDOW, Design, head_and_noise, make_study, own_field
from simulated.studies import people as make_people

import mne_sparse
from mne_sparse._fit import group, group_rhythms

FORMULA, MNI = "condition * group + age", ["mni_x", "mni_y", "mni_z"]
# The null studies use 324 locations and short chains. The tests' validity depends on neither.
QUICK = dict(extent=False, max_iter=16, head_error=0.005)
NULLS = {
    "3 subjects": Design(3, 0),
    "5 subjects": Design(5, 0),
    "10 subjects, 15 against 80 trials": Design(10, 5, counts=(15, 80)),
    "5 noisy against 15 quiet": Design(20, 5, noise=3.0),
}


@contextmanager
def preparing_once(module, name):
    """Prepare each subject only once, in however many studies they take part."""
    prepare, known = getattr(module, name), {}

    def remembered(entry, **options):
        # Only a rhythm's preparation depends on the effect.
        key = id(entry), "band" in options and bool(options["effect"])
        if key not in known:
            known[key] = prepare(entry, **options)
        return known[key]

    with mock.patch.object(module, name, remembered):
        yield


def model_p_values(name, fit, table):
    """Yield the smallest p-value of each term that the design can have."""
    formula = FORMULA if table["group"].nunique() > 1 else "condition + age"
    found = fit.test(formula, table).groupby("term")["p_value"].min()
    for term in ("condition", "age") + ("group", "condition:group") * (formula == FORMULA):
        yield f"{name}: {term}", found.get(term, 1.0)


def response_population(seed, head, noise, design):
    return make_study(seed, head, noise, design)[0]


def response_p_values(subjects, table, forward):
    fit = partial(mne_sparse.fit_group, subjects, forward=forward, **QUICK, **WINDOW)
    effect, pooled = fit(effect=CONDITIONS), fit()
    yield "effect=: the table", effect.to_data_frame()["p_value"].min()
    yield from model_p_values("effect=", effect, table)
    yield from model_p_values("pooled", pooled, table)
    yield "pooled: the scalp's warning", pooled._measure.scalp_tests[0, 1, 0]
    if table["group"].nunique() > 1:
        between = pooled.contrast(*CONDITIONS, groups=table["group"])["p_value"]
        yield "pooled: contrast(groups=)", between.min() if len(between) else 1.0


def rhythm_population(seed, head, noise, design):
    """Everyone has an alpha rhythm, whose size in dB varies between people and recordings.

    "Noisy" people vary more in both ways. Unequal trial counts become unequal lengths.
    """
    rng = np.random.default_rng(seed)
    info = mne.create_info(head.info.ch_names, 62.5, "eeg")
    mixing = np.linalg.svd(np.hstack(list(noise[:40])), full_matrices=False)
    mixing = mixing[0] * mixing[1] / np.linalg.norm(mixing[1]) * noise.std() * np.sqrt(30)
    alpha = signal.butter(2, (9, 11), "bandpass", fs=62.5)
    centre, subjects = rng.integers(len(head.positions)), {}
    is_first = np.arange(design.n_subjects) < design.n_first
    for name, spread in enumerate(np.where(is_first, design.noise, 1.0)):
        field, own, subjects[name] = own_field(rng, head, centre), rng.normal(0, spread), {}
        for condition, count in zip(CONDITIONS, design.counts, strict=True):
            white = rng.standard_normal((31, round(62.5 * (8 + count / 5))))
            size = 4 * noise.std() * 10 ** ((own + rng.normal(0, spread)) / 20)
            data = mixing @ signal.lfilter([0.7], [1, -0.7], white[1:])
            data += size * np.outer(field, signal.lfilter(*alpha, white[0]))
            subjects[name][condition] = mne.io.RawArray(data, info)
    return subjects


def rhythm_p_values(subjects, table, forward):
    fit = partial(mne_sparse.fit_group_rhythms, subjects, fmin=8, fmax=13, forward=forward)
    p_values = fit(effect=CONDITIONS, **QUICK).to_data_frame()["p_value"]
    yield "rhythm, effect=: the table", p_values.min() if len(p_values) else 1.0
    yield from model_p_values("rhythm, pooled", fit(**QUICK), table)


def nulls(args, populate, p_values, prepare):
    """Draw each 20 studies from one population of five times their size, which saves time."""
    (head, noise), rows = head_and_noise(args.world, "ico2"), []
    for (name, design), first in product(NULLS.items(), args.seeds[::20]):
        n, n_first = design.n_subjects, design.n_first
        everyone = populate(
            first, head, noise, replace(design, n_subjects=5 * n, n_first=5 * n_first)
        )
        with preparing_once(*prepare):
            for seed in range(first, min(first + 20, args.seeds.stop)):
                rng = np.random.default_rng([seed, n])
                chosen = [*rng.permutation(5 * n_first)[:n_first]]
                chosen += [*rng.permutation(range(5 * n_first, 5 * n))[: n - n_first]]
                study = [everyone[i] for i in chosen], make_people(rng, np.arange(n) < n_first)
                rows += [(name, *found) for found in p_values(*study, head.forward)]
    runs = pd.DataFrame(rows, columns=["design", "test", "p"])
    rates = runs.assign(p=100 * (runs.p < 0.05)).pivot_table("p", "test", "design", sort=False)
    rates.loc["smallest p-value"] = runs.groupby("design").p.min().round(4)
    rates.loc["studies"] = len(args.seeds)
    return rates.round(4).reset_index()


def eloreta(subjects, forward, signed):
    """Return the p-value and the peak of MNE's clearest cluster of eLORETA's differences."""
    courses = []
    for conditions in subjects.values():
        a, b = (e.copy().set_eeg_reference(projection=True) for e in conditions)
        quiet = np.hstack([e.data[:, e.times < 0] for e in (a, b)])
        cov = mne.compute_raw_covariance(
            mne.io.RawArray(quiet, a.info), tstep=None, method="ledoit_wolf"
        )
        cov["data"] *= a.nave
        inverse = mne.minimum_norm.make_inverse_operator(
            a.info, forward, cov, loose=0.2 if signed else 1.0, depth=None
        )
        inverse = mne.minimum_norm.prepare_inverse_operator(inverse, a.nave, 1 / 9, "eLORETA")
        options = dict(method="eLORETA", pick_ori="normal" if signed else None, prepared=True)
        a, b = (
            mne.minimum_norm.apply_inverse(e, inverse, **options).crop(**WINDOW).data
            for e in (a, b)
        )
        # Means of three samples lose nothing of an effect this slow.
        courses.append((a - b)[:, : a.shape[1] // 3 * 3].reshape(len(a), -1, 3).mean(2).T)
    t_values, clusters, p_values, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        np.array(courses),
        threshold=stats.t.ppf(0.995 if signed else 0.975, len(courses) - 1),
        adjacency=mne.spatial_src_adjacency(forward["src"]),
        n_permutations=200,
        rng=0,
    )
    if not len(clusters):
        return 1.0, np.full((2, 3), np.nan)
    inside = clusters[np.lexsort(([-abs(t_values[c].sum()) for c in clusters], p_values))[0]]
    peaks = [inside[1][np.abs(x[inside]).argmax()] for x in (t_values, np.mean(courses, axis=0))]
    return p_values.min(), forward["source_rr"][peaks]


def power(args):
    (head, noise), rows = head_and_noise(args.world, "ico3"), []
    for size in (0.4, 0.8):
        for seed in args.seeds:
            subjects, _, truth = make_study(seed, head, noise, Design(effect=size))
            fit = mne_sparse.fit_group(
                subjects, effect=CONDITIONS, forward=head.forward, head_error=0.005, **WINDOW
            )
            best = fit.to_data_frame().iloc[0]
            found = {
                "fit_group(effect=)": (best.p_value, best[["x_m", "y_m", "z_m"]].to_numpy(float))
            }
            for name in ("signed", "magnitude"):
                p_value, peaks = eloreta(subjects, head.forward, name == "signed")
                found[f"eLORETA, {name}, peak of t"] = p_value, peaks[0]
                found[f"eLORETA, {name}, peak of the mean"] = p_value, peaks[1]
            for name, (p_value, at) in found.items():
                rows.append((size, name, p_value < 0.05, 1e3 * np.linalg.norm(at - truth)))
    runs = pd.DataFrame(rows, columns=["effect", "method", "found", "error"])
    runs["error"] = runs.error.where(runs.found)
    columns = {"studies": ("found", "size"), "power, %": ("found", lambda x: 100 * x.mean())}
    columns |= {"median error where significant, mm": ("error", "median")}
    return runs.groupby(["effect", "method"], sort=False).agg(**columns).round(1).reset_index()


def n400(args):
    cohort, rows = recordings().n400_cohort(), []
    coarse = {name: [e.copy().decimate(4) for e in own] for name, own in cohort.items()}
    for name, subjects, window in [
        ("512 Hz", cohort, dict(tmin=0)),
        ("128 Hz", coarse, dict(tmin=0)),
        ("300 to 600 ms", cohort, dict(tmin=0.3, tmax=0.6)),
    ]:
        table = mne_sparse.fit_group(
            subjects, effect=("Violation", "Control"), **window
        ).to_data_frame()
        shown = table[(table.p_value < 0.05) | (table.index == 0)]
        shown = shown[["p_value", "name", "peak_time", "confidence"]]
        rows.append(shown.round(3))
        rows[-1].insert(0, "data", name)
        rows[-1]["rows in all"] = len(table)
    return pd.concat(rows)


def components(args):
    """Compare with mne.fit_dipole in the same head, for EEGLAB's tutorial recording."""
    raw = recordings().eeglab_raw().pick("eeg").filter(1, None).set_eeg_reference()
    ica = mne.preprocessing.ICA(29, method="infomax", fit_params=dict(extended=True), rng=0)
    table = mne_sparse.fit_components(ica.fit(raw, decim=2))
    forward = mne_sparse.make_template_forward(raw.info)
    info = electrode_info(raw.ch_names, [ch["loc"][:3] for ch in forward["info"]["chs"]])
    maps = mne.EvokedArray(ica.pre_whitener_ * ica.get_components(), info)
    maps.set_eeg_reference(projection=True)
    dipoles = mne.fit_dipole(maps, mne.make_ad_hoc_cov(info), _bem(MODEL_SKULL), "fsaverage")[0]
    rows = []
    for number in np.flatnonzero(dipoles.gof > 95):
        own = table[table.component == number]
        gap = 1e3 * np.linalg.norm(own[["x_m", "y_m", "z_m"]].mean() - dipoles.pos[number])
        is_pair = len(own) == 2 and own.pair.notna().all()
        rows.append(
            (
                number,
                100 - dipoles.gof[number],
                len(own),
                "pair" if is_pair else own.kind.iloc[0],
                own.residual_variance.iloc[0],
                gap,
            )
        )
    names = [
        "component",
        "fit_dipole leaves, %",
        "rows",
        "kind",
        "residual_variance",
        "distance, mm",
    ]
    return pd.DataFrame(rows, columns=names).round(1)


def scale(args):
    """Run in a process of its own: the memory is the process's peak so far."""
    (head, noise), rows = head_and_noise(args.world, "ico4"), []
    subjects = make_study(0, head, noise, Design(300, effect=0.3))[0]
    options = dict(effect=CONDITIONS, forward=head.forward, head_error=0.005, **WINDOW)
    unit = 1e6 if sys.platform == "darwin" else 1e3
    for n_subjects in (10, 75, 150, 300):  # The first run loads the compiled sampler.
        begin = time.process_time()
        fit = mne_sparse.fit_group(dict(list(subjects.items())[:n_subjects]), **options)
        fit.test("condition")
        seconds, peak = (
            time.process_time() - begin,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        rows.append(
            (n_subjects, round(seconds, 1), round(seconds / n_subjects, 3), round(peak / unit), "")
        )
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        with joblib.parallel_config(backend="dask"):
            remote = mne_sparse.fit_group(subjects, **options)
    same = remote.to_data_frame().equals(fit.to_data_frame())
    same &= np.array_equal(remote.time_courses, fit.time_courses)
    rows[-1] = (*rows[-1][:-1], "identical" if same else "DIFFERENT")
    names = ["subjects", "CPU seconds", "per subject", "peak memory, MB", "on two Dask workers"]
    return pd.DataFrame(rows[1:], columns=names)


PARTS = {
    "nulls": lambda args: nulls(
        args, response_population, response_p_values, (group, "make_member")
    ),
    "rhythm_nulls": lambda args: nulls(
        args, rhythm_population, rhythm_p_values, (group_rhythms, "make_rhythm_member")
    ),
    "power": power,
    "n400": n400,
    "components": components,
    "scale": scale,
}


def main():
    parser = make_parser(__doc__, n_seeds=200)
    parser.add_argument("parts", nargs="+", choices=list(PARTS))
    args = start(parser)
    for part in args.parts:
        show(f"effects_{part}", PARTS[part](args), args.write)


if __name__ == "__main__":
    main()
