"""Any method of ``fit_sources``, on the stacked sensors of a group."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from .._head.head import Head
from .._methods.default import ROBUST_L0, make_config
from .._methods.run import PROBLEM_OPTIONS, RUN_OPTIONS, Method
from .._prepare.response import Response
from .._prepare.sensors import Channels
from .._solvers.default.config import Config
from .._solvers.default.effects import Scan
from .._solvers.default.pooling import existence, with_factors
from .._solvers.default.response import solve
from .._solvers.kernels.least_squares import complete
from .._solvers.types import FloatArray, IntArray, Problem, Solution
from .._utils.notes import Notes
from .seeds import check_separable
from .study import Study


def group_config(study: Study, settings: dict[str, Any]) -> Config:
    """Return the default method's numbers. What displaces all of a person's sources averages out.

    The errors of the fields stay one person's, and the template's folds are still nobody's.
    """
    config, (shared, own) = make_config(study.head, settings), study.head.displacement
    # One fit serves everyone, so it may run the chains that a confidence of a half would need.
    config = replace(
        config, most_chains=max(config.most_chains, int(0.25 / config.precision**2) + 2)
    )
    if settings["head_error"] != "auto" or not shared:
        return config
    left = np.hypot(shared / np.sqrt(len(study.members)), own) / np.hypot(shared, own)
    return replace(config, head_error=float(left * config.head_error))


@dataclass(frozen=True)
class GroupMethod:
    """A method with its checked options, and the locations that each seed may take."""

    method: Method
    settings: dict[str, Any]
    seeds: list[IntArray]

    def solve(
        self, study: Study, problem: Problem, notes: Notes, is_effect: bool, is_refit: bool = False
    ) -> Solution:
        """Return sources that each have one field. Of an effect, the caller tests them."""
        if self.method is ROBUST_L0:
            config, rng = group_config(study, self.settings), self.settings["rng"]
            if is_refit:  # Only its fields are used, so its confidences need not be precise.
                config = replace(config, most_chains=config.n_chains)
            check_separable(len(self.seeds), study.gain)
            known: dict[str, Any] = dict(seeds=self.seeds, is_present=is_effect)
            if not (is_effect or self.seeds):
                known["is_absent"] = _few_have_no_response(study, problem, config)
            return solve(problem, study.head.geometry, config, rng, **known)
        shared = PROBLEM_OPTIONS | RUN_OPTIONS
        own = {key: value for key, value in self.settings.items() if key not in shared}
        response = Response(_stacked_channels(study), [], problem, [])
        solution = self.method.solve(problem, **self.method.arguments(response, own, notes))
        # A stacked row is no channel, so what a method calls a bad one has no name.
        solution = replace(complete(problem, solution), outliers=np.zeros(0, int))
        if len(solution.sources or ()) > len(study.gain):
            raise ValueError(
                f"{self.method.name} gave {len(solution.sources or ())} sources, and the subjects' "
                f"sensors can separate at most {len(study.gain)}. Use a sparser method."
            )
        return with_factors(solution)

    def weights(self, study: Study, solution: Solution) -> FloatArray:
        """Return the probability that each source exists. Without a posterior it is 1."""
        fields = study.fields(solution)
        return existence(solution, fields) if self.method is ROBUST_L0 else np.ones(fields.shape[1])


def _few_have_no_response(study: Study, problem: Problem, config: Config) -> bool:
    """Test subjects who are too few for the sampler's own sign flips, at the level they allow."""
    (differences,), n = problem.trials, len(study.members)
    if 2.0 ** (2 - n) < config.false_alarms:
        return False
    parts = differences * np.sqrt(1 - 1 / n) + problem.sensor_data / n
    scan = Scan.of(parts, problem.sample_times, study.gain, study.head.geometry)
    return scan.p_value() > max(config.false_alarms, 2.0 ** (1 - n))


def _stacked_channels(study: Study) -> Channels:
    """Return the stacked rows as magnetometers, which have no reference, with their own forward."""
    names = [f"row {i}" for i in range(len(study.gain))]
    info, head = mne.create_info(names, 1.0, "mag"), study.head
    gain = _along_forward(study.gain, head)
    forward = mne.Forward(head.forward)
    solution = forward["sol"] | dict(data=gain, nrow=len(names), row_names=names)
    in_head = gain.reshape(len(names), len(head.space.positions), -1)
    if in_head.shape[2] == 3:
        in_head = np.einsum("rno,noi->rni", in_head, forward["source_nn"].reshape(-1, 3, 3))
    original = in_head.reshape(len(names), -1)  # MNE converts a forward from this copy.
    forward.update(sol=solution, nchan=len(names), info=info, _orig_sol=original)
    return Channels(replace(head, forward=forward), names, ["mag"] * len(names), [], info)


def _along_forward(gain: FloatArray, head: Head) -> FloatArray:
    """Turn a lead field along the solver's axes back to the forward's own."""
    own = np.asarray(head.forward["source_nn"], float).reshape(len(head.space.positions), -1, 3)
    turn = head.orientation.axes @ own.transpose(0, 2, 1)
    return np.einsum("rna,nao->rno", gain.reshape(len(gain), len(own), -1), turn).reshape(
        len(gain), -1
    )
