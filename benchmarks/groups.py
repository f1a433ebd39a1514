"""Group studies: false alarms, power, position and time of ``fit_group``.

    python benchmarks/groups.py

Each of 16 subjects has three sources, about 8 mm from the study's, in real 30-channel noise. The
conditions have 20 and 80 trials. With an effect, one source is 50% larger in the rarer condition.
"""

import time

import mne
import numpy as np
import pandas as pd
from simulated import trials
from simulated.cases import make_parser, show, start
from simulated.heads import recordings

import mne_sparse

COUNTS, PEAKS, WINDOW = {"rare": 20, "common": 80}, (0.1, 0.17, 0.25), dict(tmin=0.04, tmax=0.32)


def make_study(seed, world, effect=0.0, n_subjects=16, snr_db=8.0):
    """Return the subjects' averages, the head, and the study's positions."""
    rng, head, centres = np.random.default_rng(seed), trials.head_for(world, 30), []
    for _ in PEAKS:
        centres += trials.centres_apart(rng, head.positions, 1, centres)
    usual = np.transpose([head.gain[:, trials.patch(head, c, 10)].mean(1) for c in centres])
    waves, subjects = np.array([trials.bump(peak, 0.03) for peak in PEAKS]), {}
    info = mne.create_info(head.info.ch_names, trials.SFREQ, "eeg")
    for name in range(n_subjects):
        fields = []
        for centre, field in zip(centres, usual.T, strict=True):
            own = head.gain[:, trials.patch(head, rng.choice(trials.patch(head, centre, 12)), 10)]
            own = own.mean(1) / np.linalg.norm(own.mean(1))
            fields.append(own * np.sign(own @ field) * rng.uniform(0.7, 1.3))
        fields, noise = (
            np.transpose(fields),
            trials.noise_trials(rng, head, sum(COUNTS.values()))[0],
        )
        size = 10 ** (snr_db / 20) * noise.mean(0).std() * len(fields) ** 0.5
        subjects[name] = []
        for condition, own in zip(COUNTS, np.split(noise, [COUNTS["rare"]]), strict=True):
            gains = np.array([1, 1 + effect * (condition == "rare"), 1])
            data = own.mean(0) + size * fields * gains @ waves
            subjects[name].append(
                mne.EvokedArray(
                    data, info, trials.TIMES[0], condition, len(own), baseline=(None, 0)
                )
            )
    return subjects, head, head.positions[centres]


def fit_study(seed, world, **design):
    subjects, head, truth = make_study(seed, world, **design)
    group = mne_sparse.fit_group(subjects, forward=head.forward, head_error=0.005, **WINDOW)
    found = group.to_data_frame()[["x_m", "y_m", "z_m"]].to_numpy()
    return group, 1e3 * np.linalg.norm(found[:, None] - truth, axis=2)


def is_significant(table):
    return bool((table.p_value < 0.05).any())


def simulated(args):
    within, between = [], []
    for seed in args.seeds:
        group = fit_study(seed, args.world)[0]
        within.append(is_significant(group.contrast("rare", "common")))
        halves = {name: name % 2 for name in group.subjects}
        between.append(is_significant(group.contrast("rare", "common", groups=halves)))
    yield "No effect, within subjects: false alarms, %", len(within), 100 * np.mean(within)
    yield "No effect, between groups: false alarms, %", len(between), 100 * np.mean(between)
    rows = []
    for seed in args.seeds[:20]:
        group, gaps = fit_study(seed, args.world, effect=0.5)
        table = group.contrast("rare", "common")
        found = is_significant(table)
        error = gaps[table.source[0]] if found else np.full(3, np.nan)
        rows.append((100 * found, 100 * (found and error.argmin() == 1), error[1]))
    found, right, error = np.transpose(rows)
    yield "50% effect: found, %", len(rows), found.mean()
    yield "50% effect: clearest cluster at the right source, %", len(rows), right.mean()
    yield "50% effect: median position error, mm", len(rows), np.nanmedian(error)


def real(load):
    cohort, begin = load.auditory_cohort(), time.process_time()
    group = mne_sparse.fit_group(cohort, tmin=0)
    middle = time.process_time()
    for conditions in cohort.values():
        mne_sparse.fit_sources(conditions, tmin=0)
    yield (
        "32 adults: time over that of 32 single fits",
        1,
        (middle - begin) / (time.process_time() - middle),
    )
    found = group.to_data_frame()[["mni_x", "mni_y", "mni_z"]].to_numpy()
    gaps, table = (
        np.linalg.norm(found[:, None] - load.HESCHL, axis=2),
        group.contrast("novel", "standard"),
    )
    yield "32 adults: the farther Heschl's gyrus, mm", 1, gaps.min(0).max()
    p_values = [table.p_value[gaps[table.source, side] < 25].min() for side in (0, 1)]
    yield "32 adults: novel against standard there, the larger p", 1, max(p_values)


def main():
    args = start(make_parser(__doc__, n_seeds=100))
    rows = [*(real(load) if (load := recordings()) else ()), *simulated(args)]
    show("groups", pd.DataFrame(rows, columns=["check", "studies", "result"]).round(3), args.write)


if __name__ == "__main__":
    main()
