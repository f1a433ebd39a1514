"""Sensors that are not where the head model takes them to be."""

import mne
import numpy as np
import pytest
from labs import average, eeg_info

from mne_sparse import fit_sources, make_template_forward
from mne_sparse._prepare.channels import head_movement
from mne_sparse._result.apply import Filtered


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


@pytest.mark.parametrize("shift", [(0, 0, 0.03), (0.04, 0, 0)])
def test_electrodes_off_the_scalp_are_refused(shift):
    forward = make_template_forward(eeg_info()).copy()
    for channel in forward["info"]["chs"]:
        channel["loc"][:3] += shift
    with pytest.raises(ValueError, match="coregistration"):
        fit_sources(average(), forward)
