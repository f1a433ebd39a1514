"""How far the template head displaces the sources of another head.

    python benchmarks/template.py

Sources are simulated in the BEM of MNE's sample subject, under that subject's own 59 electrodes,
at places that map onto the template's cortex. They are fitted with no forward, and compared in
MNI coordinates. It needs that subject's files, from a folder ``shared`` beside the repository.
"""

import mne
import numpy as np
import pandas as pd
from simulated.cases import NAVE, brain_noise, make_parser, show, start, waveform
from simulated.heads import electrode_info, recordings, source_space

import mne_sparse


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


def main():
    parser = make_parser(__doc__, n_seeds=100)
    args = start(parser)
    if (load := recordings()) is None:
        parser.error("the sample subject's files are missing")
    info, gain, mni = sample_head(load, np.random.default_rng(0))
    forward, rows = mne_sparse.make_template_forward(info), []
    for seed in args.seeds:
        rng = np.random.default_rng(seed)
        true = rng.choice(len(mni), 1 + seed % 2, replace=False)
        data = 17e-9 * gain[:, true] @ np.array([waveform(rng, 50) for _ in true])
        other, noise = np.split(
            data.std() / 10 ** (5 / 20) * brain_noise(rng, gain, 6050), [6000], axis=1
        )
        evoked = mne.EvokedArray(data + noise, info, nave=NAVE)
        cov = mne.Covariance(NAVE * np.cov(other), info.ch_names, [], [], 5999)
        for head_error in ("auto", 0):
            table = mne_sparse.fit_sources(
                evoked, forward, cov, head_error=head_error
            ).to_data_frame()
            for source in table.itertuples():
                error = np.linalg.norm(
                    mni[true] - [source.mni_x, source.mni_y, source.mni_z], axis=1
                ).min()
                rows.append(
                    (str(head_error), 100 * (error <= source.radius_mm), error, source.radius_mm)
                )
    names = {
        "inside the radius, %": "mean",
        "median error, mm": "median",
        "median radius, mm": "median",
    }
    table = (
        pd.DataFrame(rows, columns=["head_error", *names])
        .groupby("head_error", sort=False)
        .agg(names)
    )
    show("template", table.round(1).reset_index(), args.write)


if __name__ == "__main__":
    main()
