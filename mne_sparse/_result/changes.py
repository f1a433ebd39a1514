"""Measuring each source's change in band power."""

import numpy as np

from .._prepare.band_power import BandPower, at_unit_amplitude
from .._prepare.sensors import Channels
from .._prepare.spectra import Band, Spectra
from .._solvers.default.sources import Sources
from .._solvers.kernels.least_squares import unmixing
from .._solvers.types import FloatArray, gain_columns
from .moments import Moments
from .rhythm import PowerChanges


def measure_changes(
    channels: Channels,
    changed: BandPower,
    found: Sources,
    band: Band,
    spectra: list[Spectra],
    densities: list[FloatArray],
) -> PowerChanges:
    """Measure each source's change, from the two conditions' spectra and band densities."""
    sensors, solution, width = changed.sensors, at_unit_amplitude(found), band[1] - band[0]
    assert solution.factors is not None
    moments = Moments.of(channels.head, solution, np.zeros(1), 1.0)
    assert moments.courses is not None and moments.directions is not None
    patterns, unit = solution.factors[0], moments.courses[:, 0]
    filters = changed.filters(found)
    active, reference = (width * filters @ density @ filters.T for density in densities)
    gained = (active - reference).diagonal()
    amplitudes = np.sign(gained) * np.sqrt(np.abs(gained))

    freqs, filters = spectra[0].freqs, unit[:, None] * filters
    curves = [own.power(filters) for own in spectra]
    curves[1] = np.reshape(
        [np.interp(freqs, spectra[1].freqs, c) for c in curves[1]], curves[0].shape
    )
    inside = spectra[0].weights[0] > 0
    peaks = (np.sign(gained)[:, None] * (curves[0] - curves[1]))[:, inside].argmax(1)

    gain = sensors.sensor_gain[:, gain_columns(solution.active, patterns.shape[1])]
    fields = sensors.projector @ gain @ patterns.reshape(gain.shape[1], len(gained))
    difference = width * sensors.projector @ (densities[0] - densities[1]) @ sensors.projector
    measured = difference.diagonal().copy()
    # The filters suppress other activity, and much of the rhythm with it, so the map is refitted.
    scale = ~np.isin(np.arange(len(measured)), solution.outliers) / sensors.units
    model = fields @ unmixing(scale[:, None] * fields) * scale
    return PowerChanges(
        gains=np.linalg.norm(patterns, axis=1) @ (found.weights * amplitudes),
        amplitudes=np.abs(unit) * amplitudes,
        directions=moments.directions / np.linalg.norm(moments.directions, axis=1, keepdims=True),
        change_db=10 * np.log10(active.diagonal() / reference.diagonal()),
        peak_freqs=freqs[inside][peaks],
        p_values=changed.source_p_values(found),
        filters=filters,
        freqs=freqs,
        spectra=np.array(curves),
        info=channels.info(),
        measured=measured,
        residual=measured - np.sum((model @ difference) * model, 1),
    )
