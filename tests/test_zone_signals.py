"""A signal for every zone, and sLORETA."""

import mne
import numpy as np
import pytest
from labs import average, cap_names, continuous, dipole, eeg_info
from numpy.testing import assert_allclose

from mne_sparse import fit_sources, make_template_forward, read_zones, zone_signals


def test_raw_epochs_and_evoked_share_one_map():
    raw = continuous()[0]
    raw.info["bads"] = ["F8"]
    epochs = mne.Epochs(raw, baseline=None)
    signals, trials, mean = (zone_signals(inst) for inst in (raw, epochs, epochs.average()))
    assert signals.ch_names == [zone.name for zone in read_zones()]
    assert_allclose(mne.Epochs(signals, baseline=None).get_data(), trials.get_data(), atol=1e-18)
    assert_allclose(trials.average().data, mean.data, atol=1e-18)
    assert mean.nave == 20


def test_the_loudest_zone_is_near_the_source():
    info, zones = eeg_info(cap_names("biosemi64")), read_zones()
    forward, places = make_template_forward(info), np.arange(0, 5124, 50)
    normals = np.vstack([part["nn"][part["vertno"]] for part in forward["src"]])[places]
    fields = np.einsum("cni,ni->cn", forward["sol"]["data"].reshape(64, -1, 3)[:, places], normals)
    loudest = np.abs(zone_signals(mne.EvokedArray(1e-8 * fields, info)).data).argmax(0)
    to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
    truth = mne.transforms.apply_trans(to_mri, forward["source_rr"][places])
    errors = [
        np.linalg.norm(zones[z].pos - at, axis=1).min()
        for z, at in zip(loudest, truth, strict=True)
    ]
    assert np.median(errors) < 0.015


def test_few_zones_can_be_made_orthogonal():
    signals = zone_signals(continuous()[0], zones=read_zones()[::12], orthogonalize=True)
    assert_allclose(np.corrcoef(signals.get_data()), np.eye(6), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [(dict(method="lpiss"), "to_channels"), (dict(orthogonalize=True), "68 zones.*18 independent")],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        zone_signals(average(), **options)


def test_sloreta_is_that_of_mne():
    evoked = average(eeg_info(cap_names("biosemi32"))).set_eeg_reference(projection=True)
    forward = make_template_forward(evoked.info)
    cov = mne.make_ad_hoc_cov(evoked.info, std=0.3e-6 * evoked.nave**0.5)
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, cov, loose=1, depth=None)
    theirs = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, "sLORETA").data
    fit = fit_sources(evoked, forward, cov, method="sloreta")
    ours = fit.to_stc(pick_ori="vector").magnitude().data
    assert_allclose(ours, theirs, atol=1e-3 * theirs.max())
    place = fit.to_data_frame()[["mni_x", "mni_y", "mni_z"]].to_numpy()[0]
    assert np.linalg.norm(place - dipole()[1]) < 10


def test_more_seeds_than_the_sensors_separate():
    with pytest.raises(ValueError, match="68 places.*zone_signals"):
        fit_sources(average(), seeds=[zone.name for zone in read_zones()])


@pytest.mark.parametrize("subject", [2, 79])
def test_closing_the_eyes_raises_alpha_at_the_back(shared, subject):
    closed, opened = (zone_signals(shared.rest_raw(subject, eyes)) for eyes in ("closed", "open"))
    power = [raw.compute_psd(fmin=8, fmax=13).get_data().mean(1) for raw in (closed, opened)]
    back = ("occipital", "parietal", "cuneus", "calcarine", "lingual")
    for rise in (power[0] - power[1], power[0] / power[1]):
        assert any(part in closed.ch_names[rise.argmax()] for part in back)
