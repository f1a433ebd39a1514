"""The template's correction for real heads, and the model of its remaining error."""

import importlib
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_sparse._head import fsaverage
from mne_sparse._head.head import Head
from mne_sparse._utils.notes import Notes

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tools"))
import derive_correction as tool


def head_under(cap):
    montage = mne.channels.make_standard_montage(cap)
    info = mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)
    return Head.build(None, Notes(quiet=True), info=info)


@pytest.fixture(scope="module")
def real_heads(epochs_arena):
    return importlib.import_module("heads")


def test_a_correction_helps_in_heads_that_it_has_not_seen(real_heads):
    paths, rng = sorted(real_heads.FOLDER.glob("s*.npz")), np.random.default_rng(0)
    places = np.vstack([fsaverage.cortex(h, "white")[0][:2562] for h in fsaverage.HEMIS]) / 1e3
    cortex = tool.model_fields(places.astype(float))
    correction = tool.fit_correction([[tool.RealHead(p)] for p in paths[::2]], cortex, rng)
    unseen = [tool.RealHead(path) for path in paths[1::2]]
    errors = np.linalg.norm(tool.scan_errors(unseen, correction, places, cortex, rng), axis=3)
    corrected, uncorrected = np.median(errors, axis=(1, 2))
    assert corrected < uncorrected - 0.001


@pytest.mark.filterwarnings("ignore:Montage name")
@pytest.mark.parametrize("cap", ["biosemi16", "biosemi64"])
def test_the_template_and_its_error_model_fit_real_heads(real_heads, cap):
    head, rng = head_under(cap), np.random.default_rng(0)
    names, mni = head.forward.ch_names, head.mni[0]
    gain = tool.centred(head.gain(names)).reshape(len(names), -1, 3).transpose(1, 0, 2)
    covariance, usual = head.field_error(names), real_heads.usual_directions(names)
    misfits, errors = [], []
    for person in map(real_heads.person, sorted(real_heads.FOLDER.glob("s*.npz")) * 6):
        fields = tool.unit(tool.centred(person["at"](real_heads.worn(rng, usual))[:, 3:]).T)
        own = gain[tool.cdist(person["mni"], mni).argmin(axis=1)]
        misfits += list(np.sum((fields - (own @ tool.fit_moments(own, fields))[..., 0]) ** 2, 1))
        errors += list(mni[tool.scan(gain, fields.T, covariance)] - person["mni"])
    assert 0.6 < np.mean(misfits) / np.trace(covariance) < 1.6
    if len(names) > 19:
        assert np.median(np.linalg.norm(errors, axis=1)) < 10  # 11.5 without the correction
        assert 1e-3 * np.std(errors) == pytest.approx(np.hypot(*head.displacement), rel=0.2)


@pytest.mark.parametrize("cap", ["biosemi16", "GSN-HydroCel-256"])
def test_the_error_model_serves_any_cap(cap):
    head = head_under(cap)
    names = head.forward.ch_names
    covariance = head.field_error(names)
    assert_allclose(covariance.sum(axis=0), 0, atol=1e-12)
    assert np.linalg.eigvalsh(covariance)[1] > 1e-9 and 0.005 < np.trace(covariance) < 0.05
    assert_allclose(head.field_error(names[::-1]), covariance[::-1, ::-1], atol=1e-12)


def test_an_own_head_has_no_error_of_the_template(sphere_forward):
    head = Head.build(sphere_forward, Notes(quiet=True))
    assert head.displacement == (0, 0)
    with pytest.raises(ValueError, match="template only"):
        head.field_error(sphere_forward.ch_names)
