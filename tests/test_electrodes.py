"""Electrode files, the shape of a cap, what the data say of it, and bipolar channels."""

import json
from itertools import pairwise

import mne
import numpy as np
import pytest
from labs import (
    SITES,
    TIMES,
    WAVE,
    WINDOW,
    average,
    cap_names,
    dipole,
    eeg_info,
    error_mm,
    noise,
    warned,
)
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.signal import lfilter

from mne_sparse import fit_sources, lpiss, make_template_forward
from mne_sparse._head import fsaverage
from mne_sparse._head.caps import on_scalp, stack, template_sites
from mne_sparse._head.electrodes import place_electrodes
from mne_sparse._io.montage import apply_montage, read_montage
from mne_sparse._prepare.screen import check_cap
from mne_sparse._utils.notes import Notes

TO_HEAD = np.linalg.inv(fsaverage.head_to_mri())
LPA, NASION, RPA = mne.transforms.apply_trans(TO_HEAD, fsaverage.fiducials())
TO_ALS = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])


def measured(kind):
    """Return names, positions on the template's scalp, and those in its head frame to 1 mm."""
    if kind == "net":
        info = eeg_info(cap_names("GSN-HydroCel-64_1.0")).set_montage("GSN-HydroCel-64_1.0")
        names, true = info.ch_names, np.array([*place_electrodes(info).positions.values()])
    else:
        true = on_scalp(stack(template_sites(), list(cap_names("biosemi32"))))
        names = cap_names("biosemi32") if kind == "named" else [f"ch{i}" for i in range(32)]
    return names, true, mne.transforms.apply_trans(TO_HEAD, true) + 1e-3 * noise(len(true), 3)


def rows(names, points, form="{0}\t{1}\t{2}\t{3}"):
    return "".join(f"{form}\n".format(n, *p) for n, p in zip(names, points, strict=True))


def place(names, source, axes=None):
    """Return where a montage puts these channels on the template, and the warnings."""
    notes, evoked = Notes(quiet=True), mne.EvokedArray(np.zeros((len(names), 1)), eeg_info(names))
    apply_montage(evoked, read_montage(str(source), axes), notes)
    placement = place_electrodes(evoked.info)
    notes.tell(*placement.notes)
    return np.array([*placement.positions.values()]), warned(notes)


def assert_placed(names, true, source, axes=None):
    found, warning = place(names, source, axes)
    assert np.median(np.linalg.norm(found - true, axis=1)) < 0.008 and not warning


@pytest.mark.parametrize("name", ["a.ced", "a.sxyz", "a.pos", "a.elp", "a.mat", "a.csv", "a.bvct"])
def test_digitisers_and_other_packages(tmp_path, name):
    names, true, points = measured("custom")
    order = np.random.default_rng(0).permutation(32)  # Rows are matched by name.
    labels, points, path = np.array(names)[order], points[order], tmp_path / name
    als, marks = points @ TO_ALS, np.array([NASION, LPA, RPA])
    point = "<CapTrakElectrode><Name>{0}</Name><X>{1}</X><Y>{2}</Y><Z>{3}</Z></CapTrakElectrode>"
    texts = {
        "a.ced": "Number\tlabels\ttheta\tX\tY\tZ\n" + rows(labels, als, "1\t{0}\t9\t{1}\t{2}\t{3}"),
        "a.sxyz": "32\n" + rows(labels, 1e3 * points, "{1} {2} {3} {0}"),
        "a.pos": "32\n"
        + rows(labels, 100 * als, "1 {0} {1} {2} {3}")
        + rows(range(33, 36), 90 * als[:3])
        + 2 * rows(["NA", "LPA", "RPA"], 100 * marks @ TO_ALS),
        "a.elp": "3 2\n//Fiducials\n"
        + rows(["%F"] * 3, marks @ TO_ALS)
        + rows(labels, als, "%S 400\n%N {0}\n{1} {2} {3}"),
        "a.csv": rows(
            [*labels, "Nasion", "LeftEar", "RightEar"], [*als, *marks @ TO_ALS], "{0},{1},{2},{3}"
        ),
        "a.bvct": "<a><CapTrakElectrodeList>"
        + rows([*labels, "Nasion", "LPA", "RPA"], 1e3 * np.vstack([points, marks]), point)
        + "</CapTrakElectrodeList></a>",
    }
    if name in texts:
        path.write_text(texts[name])
    else:
        fields = [("labels", object), *((axis, float) for axis in "XYZ")]
        savemat(path, {"chanlocs": np.array([*zip(labels, *als.T, strict=True)], fields)})
    assert_placed(names, true, path)


def test_angles(tmp_path):
    table = "Cz,0,0\nT7,-90,0\nT8,90,0\nFpz,90,90\nOz,90,-90\nFz,45.0,90\n"
    (tmp_path / "a.csv").write_text(f"Site,Theta,Phi\n{table}")
    points = np.array([*read_montage(str(tmp_path / "a.csv")).positions.values()]) / 0.095
    expected = [(0, 0, 1), (-1, 0, 0), (1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0.5**0.5, 0.5**0.5)]
    assert_allclose(points, expected, atol=1e-9)


@pytest.mark.parametrize("turn", [TO_ALS, np.diag([-1, -1, 1]), np.eye(3)[[2, 0, 1]]])
def test_a_known_net_is_turned_by_its_layout(tmp_path, turn):
    names, true, points = measured("net")
    (tmp_path / "a.tsv").write_text(rows([f"EEG {n:03}" for n in range(1, 65)], points @ turn))
    assert_placed(names, true, tmp_path / "a.tsv")


def test_unknown_axes_are_refused_warned_of_or_given(tmp_path):
    names, true, points = measured("custom")
    path = tmp_path / "sub-01_electrodes.tsv"
    path.write_text(rows(names, points * [-1, -1, 1]))
    assert "--axes" in place(names, path)[1]
    assert_placed(names, true, path, "LPS")
    for turn, fault in ((np.eye(3)[[0, 2, 1]], "on its side"), (TO_ALS, "wider than long")):
        path.write_text(rows(names, points @ turn))
        with pytest.raises(ValueError, match=f"{fault}.*--axes"):
            place(names, path)
    (tmp_path / "sub-01_coordsystem.json").write_text(json.dumps({"EEGCoordinateSystem": "EEGLAB"}))
    assert_placed(names, true, path)
    with pytest.raises(ValueError, match="--axes RLS must"):
        place(names, path, "RLS")


@pytest.mark.parametrize(
    ("kind", "mirror", "marks", "message"),
    [
        ("net", -1, [], "GSN-HydroCel-6.*mirrored"),
        ("custom", -1, ["Nasion", "LPA", "RPA"], "fiducials contradict"),
        ("custom", 1, ["Nasion", "RPA", "LPA"], "fiducials contradict"),
        ("custom", 1, ["LPA", "RPA", "Nasion"], "fiducials contradict"),
    ],
)
def test_mirrors_and_exchanged_fiducials(tmp_path, kind, mirror, marks, message):
    names, _, points = measured(kind)
    points = np.vstack([points, NASION, LPA, RPA])[: len(names) + len(marks)] * [mirror, 1, 1]
    (tmp_path / "a.sfp").write_text(rows([*names, *marks], points))
    with pytest.raises(ValueError, match=message):
        place(names, tmp_path / "a.sfp")


def test_named_rows_are_never_matched_by_order(tmp_path):
    names, _, points = measured("custom")
    (tmp_path / "a.sfp").write_text(rows(names, points))
    with pytest.raises(ValueError, match="only 0 of 32"):
        place(cap_names("biosemi32"), tmp_path / "a.sfp")


def test_socket_labels_and_caps_of_another_size():
    sockets = [f"{bank}{number}" for bank in "AB" for number in range(1, 33)]
    assert_allclose(place(sockets, "biosemi64")[0], stack(template_sites(), cap_names("biosemi64")))
    for names, cap, right in (
        (sockets, "biosemi128", "biosemi64"),
        (cap_names("biosemi128"), "biosemi256", "biosemi128"),
        (cap_names("GSN-HydroCel-128"), "GSN-HydroCel-257", "GSN-HydroCel-128"),
    ):
        with pytest.raises(ValueError, match=f"those of {right}"):
            place(names, cap)
    with pytest.warns(RuntimeWarning, match="sockets of a biosemi64"):
        make_template_forward(eeg_info(sockets).set_montage("biosemi128"))


def test_spare_inputs_and_depth_contacts_beside_a_cap():
    extras = [*(f"C{n}" for n in range(22, 45)), *(f"A{n}" for n in range(1, 9))]
    with pytest.warns(RuntimeWarning, match="Left out.*C22.*A1"):
        assert make_template_forward(eeg_info([*SITES, *extras])).ch_names == list(SITES)


def test_an_infant_net_is_warned_of():
    montage = mne.channels.make_standard_montage("GSN-HydroCel-64_1.0", head_size=0.068)
    with pytest.warns(RuntimeWarning, match="43 cm round.*infant"):
        make_template_forward(eeg_info(montage.ch_names).set_montage(montage))


def cap_warning(data, forward):
    notes = Notes(quiet=True)
    check_cap([mne.EvokedArray(data, eeg_info(forward.ch_names))], forward, notes)
    return bool(warned(notes))


@pytest.mark.parametrize("names", [SITES, cap_names("biosemi64")])
def test_the_data_tell_a_wrong_cap_from_a_right_one(names):
    forward = make_template_forward(eeg_info(names))
    gain, counts = forward["sol"]["data"], np.zeros(3)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        brain = gain[:, rng.choice(gain.shape[1], 30)] @ rng.standard_normal((30, 500))
        sensors = lfilter([1], [1, -0.9], rng.standard_normal(brain.shape))
        brain += 0.2 * brain.std() * sensors / sensors.std()
        brain[seed % 19] *= 30  # A bad channel is no wrong cap; nor is noise alone.
        counts += [
            cap_warning(d, forward) for d in (brain, sensors[:, :80], rng.permutation(brain))
        ]
    assert counts[0] == counts[1] == 0 and counts[2] >= 17


def test_one_smooth_condition_clears_the_cap():
    smooth, notes = average(), Notes(quiet=True)
    rough, forward = average(scalp_map=5e-6 * noise(19)), make_template_forward(smooth.info)
    check_cap([rough, smooth], forward, notes)
    assert cap_warning(rough.data, forward) and not warned(notes)


def test_a_fit_warns_of_another_cap():
    evoked = average(eeg_info(cap_names("biosemi64")))
    evoked.rename_channels(dict(zip(evoked.ch_names, cap_names("easycap-M1"), strict=False)))
    with pytest.warns(RuntimeWarning) as caught:
        fit_sources(evoked, **WINDOW)
    assert any("Neighbouring electrodes" in str(warning.message) for warning in caught)


CHAINS = ["Fp1 F7 T7 P7 O1", "Fp1 F3 C3 P3 O1", "Fp2 F8 T8 P8 O2", "Fp2 F4 C4 P4 O2", "Fz Cz Pz"]
BANANA = [pair for chain in CHAINS for pair in pairwise(chain.split())]
EARS = [(site, "A2" if site[-1] in "2468" else "A1") for site in SITES]


def bipolar_spikes(pairs, near):
    names = (*SITES, "A1", "A2")
    scalp_map, truth = dipole(names, near)
    trials = 5 * np.outer(scalp_map, WAVE) + 3e-6 * noise(20, 21, len(TIMES))
    data = np.stack([trials[:, names.index(a)] - trials[:, names.index(b)] for a, b in pairs], 1)
    info = eeg_info(f"EEG {a}-{b}".upper() for a, b in pairs)
    return mne.EpochsArray(data, info, tmin=TIMES[0], baseline=(None, 0)), truth


@pytest.mark.parametrize("pairs", [BANANA, EARS])
@pytest.mark.parametrize("near", [(-58, -14, -14), (40, 25, 35), (-40, -20, 55)])
def test_bipolar_channels_are_fitted(pairs, near):
    epochs, truth = bipolar_spikes(pairs, near)
    fit = fit_sources(epochs, **WINDOW)
    assert error_mm(fit.to_data_frame(), truth) < 20 and not fit.outlier_channels
    assert any("bipolar" in line for line in fit.assumptions)


def test_bipolar_channels_with_a_covariance_a_forward_and_other_data():
    epochs, truth = bipolar_spikes(BANANA, (-40, -20, 55))
    cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
    forward, evoked = make_template_forward(eeg_info(n.upper() for n in SITES)), epochs.average()
    fit = fit_sources(evoked, forward, cov, **WINDOW)
    assert error_mm(fit.to_data_frame(), truth) < 20
    assert np.abs(fit.apply(evoked).data.sum(0)).argmax() == pytest.approx(WAVE.argmax(), abs=1)
    assert len(lpiss(evoked, make_template_forward(evoked.info), cov, **WINDOW).data)
    with pytest.raises(ValueError, match="bipolar, and forward lacks their electrodes Fz"):
        fit_sources(
            evoked, forward.copy().pick_channels([n for n in forward.ch_names if n != "FZ"])
        )


def test_a_recording_as_the_montage_is_matched_by_name(tmp_path):
    names, true, points = measured("named")
    dig = mne.channels.make_dig_montage(dict(zip(names, points, strict=True)), NASION, LPA, RPA)
    raw = mne.io.RawArray(np.zeros((32, 9)), eeg_info(names)).set_montage(dig)
    raw.reorder_channels(sorted(names)).save(tmp_path / "a_raw.fif")
    assert_placed(names, true, tmp_path / "a_raw.fif")


def test_a_headsets_status_channels_are_no_electrodes():
    sites = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4".split()
    status = ["COUNTER", "Battery", "RAW_CQ", *(f"{k}{s}" for k in ("CQ_", "EQ.") for s in sites)]
    assert make_template_forward(eeg_info(status + sites)).ch_names == sites
