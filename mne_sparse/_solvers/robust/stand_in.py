"""One dipole for a clear response that no few dipoles describe.

The search takes whatever it cannot explain for noise, so widespread activity hides itself. "No
source" would be the wrong answer to a response far above the covariance.
"""

import numpy as np

from .head import Head
from .model import Atom, Dipole, Model, channels
from .noise import Noise, Scaled

# Drift alone lifts a real average up to about eight times above its baseline. A smaller excess
# counts only if one dipole explains a good share of the data.
_SURE_EXCESS, _LEAST_EXCESS = 9.0, 5.0
_GOOD_SHARE, _LEAST_SHARE = 0.3, 0.1
# Metres per axis by which the middle of widespread activity is unknown, however good the fit.
STAND_IN_ERROR = 0.01
# Choosing a position and an orientation gains about this much noise variance.
_SEARCH_DOF = 20


def stand_in(
    head: Head, noise: Noise, faults: list[Atom], alpha: float
) -> tuple[Model, Dipole] | None:
    """Return the best dipole for the data's main waveform, and the model that gives its error."""
    problem = head.problem
    data, dof = noise.as_given(channels(faults))
    excess = np.mean(data**2) / np.fmax(problem.baseline_ratio, 1) / alpha
    if problem.noise_is_guess or excess < _LEAST_EXCESS:
        return None
    main = np.linalg.eigh(data @ data.T)[1][:, -1:] * np.sqrt(len(data))
    for _ in range(2):  # The second time, with what the dipole leaves as the noise.
        model = Model(head, Scaled(main, main, np.ones(len(data)), 1, 1.0, np.nan), alpha)
        context = model.context(faults)
        pool = model.shortlist(context)
        dipole = model.dipole(pool, model.scan(pool, context), faults)
        main = main / np.sqrt(max(1 - dipole.power / len(data), 0.1))
    share = np.sum((dipole.pattern @ data) ** 2) / np.sum(dipole.pattern**2) / np.sum(data**2)
    if np.isnan(problem.baseline_ratio):
        # With no baseline to bear the covariance out, the excess may be noise that it understates.
        clear = share > max(_GOOD_SHARE, 2 * (dof + _SEARCH_DOF) / (dof * len(data)))
    else:
        clear = share > (_LEAST_SHARE if excess > _SURE_EXCESS else _GOOD_SHARE)
    return (model, dipole) if clear else None
