"""Updates of what the sources share: the skull, the kinds' shares, the energy and the misfit."""

import numpy as np

from .places import draw_skull, kind_of, log_energy_prior
from .state import Model, State, accepts, compiled, dot

_KIND_STEPS, _MISFIT_STEPS = 2, 2


@compiled
def update_mean_skull(model: Model, state: State) -> None:
    """Draw the head's conductivity, given that over each source."""
    precision, total = 1.0, 0.0
    for k in range(state.n_on[0]):
        if state.parts[k, 0] < model.widespread:
            precision += model.skull_spread**-2
            total += state.skull[k] / model.skull_spread**2
    state.mean_skull[0] = total / precision + np.random.standard_normal() / np.sqrt(precision)
    for k in range(state.n_on[0]):
        if state.parts[k, 0] >= model.widespread:
            state.skull[k] = draw_skull(model, state)


@compiled
def update_kinds(model: Model, state: State) -> None:
    """Update the study's log odds of a disc and of widespread activity, from their prior."""
    shares = model.kind_shares
    for _ in range(_KIND_STEPS):
        disc = model.kind_spread * np.random.standard_normal()
        widespread = model.kind_spread * np.random.standard_normal()
        total = shares[0] + shares[1] * np.exp(disc) + shares[2] * np.exp(widespread)
        point, ratio = np.log((shares[0] + shares[1] + shares[2]) / total), 0.0
        for k in range(state.n_on[0]):
            for side in range(2):
                kind = kind_of(model, state.parts[k, side])
                if kind >= 0:
                    ratio += point + disc * (kind == 1) + widespread * (kind == 2)
                    ratio -= state.log_kind[kind]
        if accepts(ratio):
            state.log_kind[0] = point
            state.log_kind[1] = point + disc
            state.log_kind[2] = point + widespread


@compiled
def update_typical(model: Model, state: State) -> None:
    """Update the typical log energy, about which the sources' own are spread."""
    new, ratio = state.typical[0] + 1.5 * np.random.standard_normal(), 0.0
    for k in range(state.n_on[0]):
        for sign, typical in ((1, new), (-1, state.typical[0])):
            excess = state.energy[k] - typical
            ratio += sign * log_energy_prior(model, state.parts[k, 0], state.parts[k, 1], excess)
    if model.least_energy <= new <= model.most_energy and accepts(ratio):
        state.typical[0] = new


@compiled
def misfit_of(state: State, j: int) -> float:
    """Return zᵀC⁻¹z of a column, as it is now scaled."""
    total = dot(state.data[j], state.data[j])
    for k in range(state.n_on[0]):
        total -= state.mean[k, j] * state.matches[k, j]
    return max(total, 0.0)


@compiled
def update_misfit(model: Model, state: State) -> None:
    """Update each column's σ, by which it may exceed the noise that was measured."""
    for j in range(len(state.data) * (model.misfit_spread > 0)):
        squares, before = misfit_of(state, j), max(state.misfit[j], 0.0)
        for _ in range(_MISFIT_STEPS):
            old = state.misfit[j]
            new = old + np.random.random() - 0.5
            ratio = 3 * np.log((model.misfit_spread + abs(old)) / (model.misfit_spread + abs(new)))
            old, log_variance = max(old, 0.0), max(new, 0.0)
            if log_variance != old:
                ratio += squares / 2 * (np.exp(before - old) - np.exp(before - log_variance))
                ratio += model.rank / 2 * (old - log_variance)
            if accepts(ratio):
                state.misfit[j] = new
        change = before - max(state.misfit[j], 0.0)
        if change != 0:
            factor = np.exp(change / 2)
            for i in range(state.data.shape[1]):
                state.data[j, i] *= factor
            for k in range(state.n_on[0]):
                state.mean[k, j] *= factor
                state.matches[k, j] *= factor
