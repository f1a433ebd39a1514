"""The default method on real responses and rhythms, judged by known anatomy.

python benchmarks/real.py
"""

import mne
import numpy as np
import pandas as pd
from simulated.cases import make_parser, show, start
from simulated.heads import recordings

import mne_sparse

MNI = ["mni_x", "mni_y", "mni_z"]


def gaps(fit, targets):
    found = fit.to_data_frame().query("kind != 'widespread'")[MNI].to_numpy(float)
    return np.linalg.norm(found[:, None] - np.atleast_2d(targets), axis=2).min(0, initial=np.inf)


def anatomy(load):
    fit = mne_sparse.fit_sources
    standards = [standard for standard, _ in load.auditory_cohort().values()]
    for name, window in [("80-120 ms", dict(tmin=0.08, tmax=0.12)), ("whole epoch", dict(tmin=0))]:
        count = sum(gaps(fit(own, **window), load.HESCHL).max() < 25 for own in standards)
        yield f"Tones, {name}: both Heschl's gyri within 25 mm", f"{count} of 32 adults"
        left, right = gaps(fit(mne.grand_average(standards), **window), load.HESCHL)
        yield f"Tones, {name}: grand average to Heschl's gyri", f"{left:.0f} and {right:.0f} mm"
    p30 = fit(load.median_nerve_evoked(), tmin=0.026, tmax=0.034)
    near, far = gaps(p30, [load.LEFT_HAND, load.LEFT_HAND * [-1, 1, 1]])
    yield "Median nerve P30: to the hand area; to its mirror image", f"{near:.0f}; {far:.0f} mm"
    spikes = fit(load.spike_epochs(), tmin=-0.02, tmax=0.02, baseline=(None, -0.1))
    yield "Five left temporal spikes", ", ".join(spikes.to_data_frame()["name"])
    shares = [fit(load.p3_case(subject)[0], tmin=0).explained for subject in (15, 16, 17)]
    yield "Three P300s: explained", ", ".join(f"{share:.0f}%" for share in shares)


def rhythms(load):
    def strongest(fit):
        table = fit.to_data_frame()[:2]
        return ", ".join(f"{s.zone} {s.change_db:+.1f} dB" for s in table.itertuples()) or "none"

    alpha, fit = dict(fmin=8, fmax=13), mne_sparse.fit_rhythms
    for person in (2, 79):
        closed, opened = load.rest_raw(person), load.rest_raw(person, "open")
        yield f"Eyes closed, person {person}", strongest(fit(closed, control=opened, **alpha))
        pieces = mne.make_fixed_length_epochs(closed, 2.0, preload=True)
        same = fit(pieces[::2], control=pieces[1::2], **alpha)
        yield f"Alternate pieces of that minute, person {person}", strongest(same)
    yield "6 Hz flicker", strongest(fit(load.ssvep_epochs(), fmin=5.8, fmax=6.2))
    for person in (1, 79):
        moves, window = load.motor_epochs(person), dict(fmin=8, fmax=26, tmin=0.5, tmax=3.5)
        for hand in ("left", "right"):
            change = fit(moves[hand], baseline=(-2, 0), **window)
            yield f"{hand.title()} fist against rest, person {person}", strongest(change)
        change = fit(moves["left"], control=moves["right"], **window)
        yield f"Left against right fist, person {person}", strongest(change)


def main():
    args = start(parser := make_parser(__doc__))
    if (load := recordings()) is None:
        parser.error("the real recordings are missing")
    for name, rows in [("real", anatomy(load)), ("real_rhythms", rhythms(load))]:
        show(name, pd.DataFrame(rows, columns=["check", "result"]), args.write)


if __name__ == "__main__":
    main()
