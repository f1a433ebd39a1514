"""How far the template head displaces the sources of another head.

    python benchmarks/template.py [--scan]

Sources are simulated in the BEM of MNE's sample subject, under that subject's own 59 electrodes,
at places that map onto the template's cortex; and on the cortex of MNE's sample_ecog subject, under
64. They are fitted on the template, and compared in MNI coordinates. It needs those subjects'
files, from a folder ``shared`` beside the repository.
"""

import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from simulated.cases import NAVE, brain_noise, make_parser, show, start, waveform
from simulated.heads import PERSON, electrode_info, person_head, recordings, source_space

import mne_sparse
from mne_sparse._head.head import Head
from mne_sparse._utils.notes import Notes

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tools"))
from derive_correction import scan


def sample_head(load, rng):
    """Return the electrodes, and the lead field and MNI position of 3,000 cortical dipoles."""
    info = load.sample_case("Right visual", "eeg")[0].info
    mni = 1e3 * np.vstack([s["rr"] for s in source_space("ico5")])
    mni = mni[rng.choice(len(mni), 3000, replace=False)]
    origin, *axes = load.sample_to_mni(np.vstack([np.zeros(3), np.eye(3)]))
    positions = np.linalg.solve((axes - origin).T, (mni - origin).T).T
    in_mri = mne.transforms.apply_trans(mne.read_trans(load.SAMPLE_TRANS), positions)
    normals = rng.standard_normal(positions.shape)
    src = mne.setup_volume_source_space(
        pos={"rr": in_mri, "nn": normals / np.linalg.norm(normals, axis=1)[:, None]}
    )
    forward = mne.make_forward_solution(info, load.SAMPLE_TRANS, src, load.sample_bem(), mindist=5)
    forward = mne.convert_forward_solution(forward, force_fixed=True)
    gain = forward["sol"]["data"]
    measured = electrode_info(info.ch_names, [ch["loc"][:3] for ch in info["chs"]])
    return measured, gain - gain.mean(0), load.sample_to_mni(forward["source_rr"])


def other_head():
    """Return the same of a second person, with sources along the normals of their own cortex."""
    head = person_head()
    to_mri = mne.transforms.invert_transform(head.forward["mri_head_t"])
    return head.info, head.gain, 1e3 * mne.transforms.apply_trans(to_mri, head.positions)


def scan_errors(info, gain, mni):
    """Return the error vectors of a noise-free dipole scan, for about 1,000 of the dipoles."""
    head, some = Head.build(None, Notes(quiet=True), info=info), slice(0, None, len(mni) // 1000)
    fields = head.gain(info.ch_names).reshape(info["nchan"], -1, 3).transpose(1, 0, 2)
    return head.mni[0][scan(fields, gain[:, some], head.field_error(info.ch_names))] - mni[some]


def errors(info, gain, mni, seeds):
    """Yield the ``head_error``, error and radius of each source that is reported."""
    forward = mne_sparse.make_template_forward(info)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        true = rng.choice(len(mni), 1 + seed % 2, replace=False)
        data = 17e-9 * gain[:, true] @ np.array([waveform(rng, 50) for _ in true])
        other, noise = np.split(
            data.std() / 10 ** (5 / 20) * brain_noise(rng, gain, 6050), [6000], axis=1
        )
        evoked = mne.EvokedArray(data + noise, info, nave=NAVE)
        cov = mne.Covariance(NAVE * np.cov(other), info.ch_names, [], [], 5999)
        for head_error in ("auto", 0):
            fit = mne_sparse.fit_sources(evoked, forward, cov, head_error=head_error)
            for source in fit.to_data_frame().itertuples():
                gaps = np.linalg.norm(
                    mni[true] - [source.mni_x, source.mni_y, source.mni_z], axis=1
                )
                yield str(head_error), gaps.min(), source.radius_mm


def main():
    parser = make_parser(__doc__, n_seeds=60)
    parser.add_argument("--scan", action="store_true", help="scan for dipoles, with no noise")
    args = start(parser)
    if (load := recordings()) is None:
        parser.error("the sample subject's files are missing")
    heads = {"sample": sample_head(load, np.random.default_rng(0))}
    if PERSON.is_file():
        heads["sample_ecog"] = other_head()
    else:
        print(f"Skipping the second head: there is no {PERSON}.")
    if args.scan:
        for name, head in heads.items():
            own = scan_errors(*head)
            median = np.median(np.linalg.norm(own, axis=1))
            print(f"{name}: median {median:.1f} mm; mean x, y, z {own.mean(axis=0).round(1)}")
        return
    sources = pd.DataFrame(
        [(name, *row) for name, head in heads.items() for row in errors(*head, args.seeds)],
        columns=["head", "head_error", "error", "radius"],
    )
    table = (
        sources.assign(inside=100 * (sources.error <= sources.radius))
        .groupby(["head", "head_error"], sort=False)
        .agg(
            **{
                "inside the radius, %": ("inside", "mean"),
                "median error, mm": ("error", "median"),
                "90th percentile, mm": ("error", lambda error: error.quantile(0.9)),
                "median radius, mm": ("radius", "median"),
            }
        )
    )
    show("template", table.round(1).reset_index(), args.write)


if __name__ == "__main__":
    main()
