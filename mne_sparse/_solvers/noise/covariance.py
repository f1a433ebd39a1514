"""The noise's spatial covariance. Any estimate is shrunk towards brain plus sensor noise."""

import numpy as np

from ..types import FloatArray


def by_reach(whitener: FloatArray, brain: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Turn a whitener so that the brain reaches its rows in falling order; and that reach."""
    reach, modes = np.linalg.eigh(whitener @ brain @ whitener.T)
    reach = np.maximum(reach[::-1], 1e-12 * reach[-1])
    return modes[:, ::-1].T @ whitener, reach / reach.mean()


def mixture(power: FloatArray, reach: FloatArray) -> FloatArray:
    """Return the most likely variances of rows that hold sensor noise and brain background.

    A real skull blurs less than a model's, so the background may also fall as the root of the
    ``reach``.
    """
    power = power + 1e-12 * power.max() + 1e-300
    shapes = np.stack([np.ones(len(reach)), np.sqrt(reach), reach])
    sizes = power.mean() / shapes.sum(0).mean() * np.ones(len(shapes))
    for _ in range(40):
        variance = sizes @ shapes
        sizes *= (shapes @ (power / variance**2)) / (shapes @ (1 / variance))
    return sizes @ shapes


def shrunk_whitener(
    covariance: FloatArray, n_samples: float, reach: FloatArray, prior_samples: float
) -> FloatArray:
    """Return the whitener of a sample covariance, whose rows have equal sensor noise.

    It is shrunk towards the :func:`mixture`, which is worth ``prior_samples`` for each row against
    the covariance's own independent ones.
    """
    shrinkage = 1 / (1 + n_samples / (prior_samples * len(reach)))
    scale = np.sqrt(mixture(covariance.diagonal(), reach))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors / np.sqrt((1 - shrinkage) * np.maximum(values, 0) + shrinkage)).T / scale


def loud_channels(whitener: FloatArray, data: FloatArray) -> list[int]:
    """Return the channels that hold far more than their share of the weakest spatial modes.

    The ``whitener``'s rows are in the order of :func:`by_reach`. A loud channel also has three
    times the variance that the whitener expects.
    """
    channels = whitener[len(whitener) // 2 :]
    data, norms, loud = channels @ data, np.sum(channels**2, axis=0), list[int]()
    while len(loud) < len(data) // 3:
        left = np.sum(channels**2, axis=0)
        power = np.sum((channels.T @ data) ** 2, axis=1)
        power /= np.where(left > 1e-6 * norms, left, np.inf)
        loudest = int(power.argmax())
        share = min(5 / (len(data) - len(loud)), 0.4)
        if power[loudest] <= max(share * np.sum(data**2), 3 * data.shape[1]):
            break
        pattern = channels[:, [loudest]] / np.sqrt(left[loudest])
        data, channels = (x - pattern @ (pattern.T @ x) for x in (data, channels))
        loud.append(loudest)
    return loud


def blind(whitener: FloatArray, channels: list[int]) -> FloatArray:
    """Make a whitener ignore some channels. Its rows keep their order."""
    basis = np.linalg.qr(whitener[:, channels])[0]
    return whitener - basis @ (basis.T @ whitener)
