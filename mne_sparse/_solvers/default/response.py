"""The default method on a response: observe it, localise it, and measure its time courses."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from ..kernels.background import brain, segments, to_cosines
from ..noise.covariance import blind, by_reach
from ..noise.spectrum import SLOW
from ..types import FloatArray, Geometry, IntArray, Noise, Problem, Solution
from .config import Config
from .courses import time_courses
from .eyes import eyes_in_trials
from .localise import localise
from .observations import Observations
from .tiling import Tiling, Transform

# Cleaner data count as this clean, which is what the sampler resolves in single precision.
_MOST_ENERGY = 3e6
# Fewer people have too few patterns of signs to stand for other samples.
_LEAST_PEOPLE = 8


def observe_response(
    problem: Problem, config: Config, **given: Any
) -> tuple[Observations, Transform]:
    """Return a response as time-frequency coefficients, and the transform that gave them."""
    noise, whitener = problem.spectrum, problem.whitener
    cosines = to_cosines(problem.sensor_data, segments(problem))
    transform = _transform(problem, blind(whitener, noise.loud), cosines, config)
    tiling, replicates = transform.tiling, []
    for own, part in zip(problem.trials, tiling.parts, strict=False):
        trials = own * np.sqrt(1 - 1 / len(own)) + problem.sensor_data[:, part] / len(own)
        trials = fft.dct((whitener @ trials).astype(np.float32), norm="ortho")
        scale = np.sqrt(noise.variance[part], dtype=np.float32)
        replicates.append(tiling.of(part).columns(trials / scale))
    deviations = None
    if problem.noise_origin == "subjects" and replicates and len(replicates[0]) >= _LEAST_PEOPLE:
        deviations = (replicates[0] - replicates[0].mean(0)) / np.sqrt(transform.growth)
    # A covariance that is all that there is of the noise is taken at its word.
    is_background = bool(replicates or noise.baseline.size or noise.has_drift)
    observations = Observations(
        problem,
        whitener,
        transform.columns(whitener @ cosines),
        *tiling.profiles(config.roll_off),
        stretches=tiling.stretches(config.resolution),
        second_moment=problem.sensor_data @ problem.sensor_data.T / len(tiling.times),
        replicates=replicates,
        deviations=deviations,
        suspects=_suspects(problem),
        bad_channels=_copies(problem),
        noisy=noise.noisy,
        eyes=eyes_in_trials(problem, config),
        is_measured=noise.is_measured,
        may_exceed=not noise.trials and not noise.baseline.size,
        has_bursts=is_background and deviations is None,
        **given,
    )
    return observations, transform


def _transform(
    problem: Problem, whitener: FloatArray, cosines: FloatArray, config: Config
) -> Transform:
    """Tile the band that the filters passed, up to one octave above the last with a signal."""
    noise, parts, top = problem.spectrum, segments(problem), 0
    sizes = [np.flatnonzero(noise.in_band[part]).max(initial=0) + 1 for part in parts]
    tiling = Tiling.octaves(problem.sample_times, problem.sfreq, parts, sizes, SLOW)
    for octave, _, band in reversed(tiling.bands):
        data = whitener @ cosines[:, band] / np.sqrt(noise.variance[band])
        # The largest singular value of noise is about √rows + √columns.
        if octave > top and np.linalg.norm(data, 2) > 1.1 * np.sqrt(data.shape).sum():
            top = octave
    tiling = tiling.up_to(top + 1)
    growth = _baseline_growth(noise, tiling.cells[0].astype(int))
    if noise.trials:  # After a baseline correction, drift makes late columns noisier.
        columns = (
            tiling.of(part).columns(whitener @ own / np.sqrt(noise.variance[part]))
            for own, part in zip(noise.trials, parts, strict=True)
        )
        growth = np.concatenate([np.sum(own**2, axis=0).mean(0) for own in columns]).clip(1)
    energy = np.sum((whitener @ cosines) ** 2 / noise.variance)
    return Transform(tiling, noise.variance, growth * max(energy / _MOST_ENERGY, 1))


def _baseline_growth(noise: Noise, octaves: IntArray) -> FloatArray:
    """Return the baseline's variance in some octaves, if over 1: muscle is spread unlike drift."""
    own = np.ceil(np.log2(np.maximum(noise.baseline_freqs / SLOW, 1))).astype(int)
    n = octaves.max(initial=0) + 1
    power = np.bincount(own, np.sum(noise.baseline**2, axis=0), n)
    counts = len(noise.baseline) * np.bincount(own, minlength=n)
    return np.maximum(power / np.maximum(counts, 1), 1)[octaves]


def _suspects(problem: Problem) -> list[int]:
    """Return the loud channels, and those with most signal in the weakest spatial modes."""
    loud, modes = problem.spectrum.loud, by_reach(problem.whitener, brain(problem))[0]
    weak = modes[len(modes) // 2 :]
    data = blind(weak, loud) @ problem.sensor_data
    power = np.sum((weak.T @ (data @ data.T)) * weak.T, axis=1) / (np.sum(weak**2, 0) + 1e-300)
    more = [c for c in np.argsort(-power)[:3].tolist() if power[c] > 4 * np.median(power)]
    return loud + [c for c in more if c not in loud] * problem.has_channels


def _copies(problem: Problem) -> list[int]:
    """Return the few channels that record exactly what another does: flat ones, or bridged ones."""
    data = problem.sensor_data / problem.units[:, None]
    products = data @ data.T
    size = products.diagonal()
    is_copy = np.sum(size[:, None] + size - 2 * products < 1e-10 * np.median(size), axis=1) > 1
    return np.flatnonzero(is_copy).tolist() * int(data.shape[1] > 4 and is_copy.mean() < 0.25)


def solve(problem: Problem, head: Geometry, config: Config, rng: Any = 0, **given: Any) -> Solution:
    """Find the sources of a response, their sizes, their times and their errors.

    ``given`` is what is known of them: the ``seeds`` or ``is_present`` of :class:`Observations`.
    """
    observations, transform = observe_response(problem, config, **given)
    found = localise(head, observations, config, rng)
    n_sources, data = len(found.sources), found.whitener @ problem.sensor_data
    profiles = transform.tiling.profiles(config.roll_off)[0]
    profiles = np.argmax(found.waves**2 @ np.log(profiles + 1e-9).T, axis=1)
    fields = found.whitener @ found.fields
    courses, spans = time_courses(fields, data, transform, found.waves, profiles, config)
    artefacts: dict[str, FloatArray] = {
        name: np.outer(found.fields[:, i], courses[i])
        for i, name in enumerate(found.artefacts, n_sources)
    }
    sources = [
        replace(s, onset=a, offset=b) for s, (a, b) in zip(found.sources, spans, strict=False)
    ]
    basis = np.linalg.qr(
        problem.whitener @ np.hstack([found.fields, problem.projector[:, found.bad_channels]])
    )[0]
    left = problem.data - basis @ (basis.T @ problem.data)
    settings = found.settings | {
        "noise_ratio": np.sum(left**2) / left.shape[1] / max(len(left) - basis.shape[1], 1),
    }
    found = replace(found, sources=tuple(sources), settings=settings)
    return found.solution(courses[:n_sources], artefacts=artefacts)
