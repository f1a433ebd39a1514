"""Switching off one mechanism of the default method."""

from dataclasses import replace
from unittest import mock

from mne_sparse._solvers.default import config

SWITCHES = {
    "discs": dict(disc_share=1e-12, rhythm_disc_share=1e-12, kind_spread=1e-3),
    "pairs": dict(pair_share=1e-12, template_pair_share=1e-12),
    "normals": dict(free_share=1 - 1e-9),
    "bad channels and eyes": dict(
        artefact_share=1e-300, silent_share=1e-300, channel_share_in_trials=1e-300
    ),
    "skull": dict(skull_error=1e-6),
    "field error": dict(sensor_error=1e-4, brain_error=1e-4, error_spread=1e-6),
    "learnt error": dict(error_spread=1e-6),
    "cooling": dict(hot_energy=1e300, hot_odds=0.0),
    "widespread": dict(widespread_odds=1e-300),
    "misfit": dict(misfit_spread=1e-9),
    "bursts": dict(burst_variance=1e-3),
    "deep sites": dict(deep_share=1e-300, outside_share=1e-300),
}


def switched_off(name=None, **others):
    """Return a context in which a mechanism is absent, and some other numbers differ."""
    changes = SWITCHES.get(name, {}) | others
    return mock.patch.object(config, "CONFIG", replace(config.CONFIG, **changes))
