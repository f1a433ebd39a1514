"""Mechanisms of the default method, each with a test that fails if it is switched off."""

import sys
import warnings
from pathlib import Path

import pytest
import test_epochs
import test_robust

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from simulated.switches import switched_off

head, cortex = test_epochs.head, test_robust.cortex
SPHERE = ("simulate", "sphere_info", "sphere_forward")
CORTEX = ("simulate", "sphere_info", "cortex")
NEEDED_BY = {
    "discs": (test_epochs.test_broad_activity_is_a_region_on_the_template, ["head"], []),
    "pairs": (test_epochs.test_mirrored_sources_are_a_pair_and_a_lone_one_is_not, ["head"], []),
    "medial wall": (
        test_epochs.test_the_medial_wall_takes_strong_evidence_and_gets_a_name,
        ["head"],
        [],
    ),
    "steadied trials": (
        test_epochs.test_trials_that_vary_along_the_response_do_no_worse_than_their_average,
        ["head"],
        [],
    ),
    "faults and eyes": (test_robust.test_names_dead_flipped_and_loud_electrodes, SPHERE, [8]),
    "sharpening": (
        test_robust.test_noiseless_cortical_dipoles_under_a_generous_covariance,
        CORTEX,
        [True],
    ),
    "drift": (test_epochs.test_slow_background_is_no_response, ["head"], [True]),
}


@pytest.mark.parametrize("name", NEEDED_BY)
def test_a_test_fails_without_it(request, name):
    test, fixtures, arguments = NEEDED_BY[name]
    fixtures = [request.getfixturevalue(fixture) for fixture in fixtures]
    with switched_off(name), warnings.catch_warnings(action="ignore"):
        with pytest.raises(AssertionError):
            test(*fixtures, *arguments)
