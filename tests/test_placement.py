"""Sensors that are not where the head model takes them to be."""

from functools import partial

import mne
import numpy as np
import pytest
from labs import average, eeg_info

from mne_sparse import fit_sources, make_template_forward, read_fit
from mne_sparse._prepare.channels import head_movement
from mne_sparse._result.apply import Filtered
from mne_sparse.simulation import simulate_evoked, simulate_sources


def helmet(degrees=0.0, shift=0.0):
    info = mne.create_info(["a", "b"], 100.0, "mag")
    move = mne.transforms.translation(x=shift) @ mne.transforms.rotation(z=np.radians(degrees))
    info["dev_head_t"] = mne.Transform("meg", "head", move)
    return info


def test_a_turn_moves_the_brain_as_a_shift_does():
    assert head_movement(helmet(shift=0.02), helmet()) == pytest.approx(0.02)
    assert head_movement(helmet(60), helmet()) == pytest.approx(0.07)
    assert head_movement(helmet(3, 0.003), helmet()) == 0


def test_applying_a_fit_checks_the_head_position():
    moved = mne.EvokedArray(np.zeros((2, 3)), helmet(20))
    with pytest.warns(RuntimeWarning, match="head position of the data is up to 24 mm"):
        Filtered.of(np.ones((1, 2)), helmet(), [], moved)


def test_a_fit_and_its_filters_make_one_check(tmp_path):
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    info["dev_head_t"] = helmet()["dev_head_t"]
    src = mne.setup_volume_source_space(pos=20.0, sphere=(0, 0, 0, 0.075), exclude=25.0)
    forward = mne.make_forward_solution(info, None, src, mne.make_sphere_model((0, 0, 0), None))
    truth = simulate_sources(forward, [[0, 0, 0.06]], orientations=[1, 0, 0])
    evoked, cov, _ = simulate_evoked(truth, forward, info, snr=25)
    refit = partial(fit_sources, forward=forward, noise_cov=cov, method="lpiss")
    refit(evoked).save(tmp_path / "fit.npz")
    fit = read_fit(tmp_path / "fit.npz")
    evoked.info["dev_head_t"] = helmet(20)["dev_head_t"]
    for function in (refit, fit.apply, fit.to_channels):
        with pytest.warns(RuntimeWarning, match="head position of the data is up to 24 mm"):
            function(evoked)


@pytest.mark.parametrize("shift", [(0, 0, 0.03), (0.04, 0, 0)])
def test_electrodes_off_the_scalp_are_refused(shift):
    forward = make_template_forward(eeg_info()).copy()
    for channel in forward["info"]["chs"]:
        channel["loc"][:3] += shift
    with pytest.raises(ValueError, match="coregistration"):
        fit_sources(average(), forward)
