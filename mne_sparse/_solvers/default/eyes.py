"""The fields of blinks and eye movements, as this person's data show them."""

import numpy as np

from ..types import FloatArray, Problem
from .config import Config


def likeness(a: FloatArray, b: FloatArray) -> float:
    """Return the cosine between two fields, whatever their signs."""
    return float(abs(a @ b) / (np.linalg.norm(a) * np.linalg.norm(b) or 1))


def eyes_in_trials(problem: Problem, config: Config) -> dict[str, FloatArray]:
    """Return the field of each artefact of which some trials have bursts."""
    found = {}
    for name, block in problem.ocular.items() if problem.trials else ():
        template = problem.projector @ block[0]
        sizes = [template @ own for own in problem.trials]
        squares = np.concatenate([size.ravel() for size in sizes]) ** 2
        # Weighing by size picks out the bursts. Without any, the kurtosis is a Gaussian's, 3.
        if np.mean(squares**2) > config.burst_kurtosis * np.mean(squares) ** 2:
            pairs = zip(problem.trials, sizes, strict=True)
            own = problem.projector @ sum(np.einsum("ict,it->c", t, size**3) for t, size in pairs)
            if likeness(own, template) > config.ocular_likeness:
                found[name] = own * (template @ template) / (template @ own)
    return found


def eye_fields(
    block: FloatArray,
    own: FloatArray | None,
    whitener: FloatArray,
    data: FloatArray,
    config: Config,
) -> FloatArray:
    """Return an artefact's whitened field and its two main errors, shape (3, r).

    ``block`` holds the usual field and its likely errors. The person's ``own`` is surer.
    """
    field, doubt = (block[0], 1.0) if own is None else (own, 0.2)
    field, errors = whitener @ field, doubt * config.ocular_error * block[1:] @ whitener.T
    # Of its many ways to be wrong, one is that which the data along its waveform suggest.
    wave = field @ data / (field @ field or 1)
    left = (data - np.outer(field, wave)) @ wave
    weights = np.linalg.solve(wave @ wave * errors @ errors.T + np.eye(len(errors)), errors @ left)
    suggested = weights @ errors / max(np.linalg.norm(weights) / config.ocular_reach, 1)
    _, sizes, axes = np.linalg.svd(errors, full_matrices=False)
    return np.vstack([field, suggested, sizes[0] * axes[0]])
