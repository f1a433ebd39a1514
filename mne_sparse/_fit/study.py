"""What the fits of a group share: gathering the subjects, and their conditions."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._head.head import Head
from .._head.template import make_template_forward
from .._io.names import one_condition
from .._methods.default import make_config
from .._methods.run import Options
from .._prepare.sensors import Channels
from .._solvers.default.config import Config
from .._solvers.types import FloatArray, IntArray, Sensors, Solution
from .._stats.pooling import Stack
from .._utils.notes import Notes, listed
from .seeds import locate_seeds
from .subjects import name_subjects
from .workers import Outcome, describe_failures, map_subjects


@dataclass(frozen=True)
class Run:
    """How the subjects are run: how many at once, where each is kept, and who is told of each."""

    n_jobs: int | None = None
    folders: Mapping[Any, Path] | None = None
    tell: Callable[[Outcome], None] = lambda outcome: None


@dataclass
class Study:
    """Each subject's own data, and the one lead field of which each has a share."""

    head: Head
    gain: FloatArray  # (n_rows, n_locations * n_orient)
    members: dict[Any, Any]
    shares: dict[Any, FloatArray]  # A subject's whitened lead field is its share times the gain.
    failures: dict[Any, str]
    effect: list[str]  # As the user names its two conditions; or empty.
    seeds: list[IntArray]  # The locations that each seed may take.

    @classmethod
    def gather(
        cls,
        subjects: Any,
        effect: Any,
        make_member: Callable[..., Any],
        kind: type,
        options: Options,
        run: Run,
        notes: Notes,
    ) -> "Study":
        """Run ``make_member``, which returns a subject's dataclass of a ``kind`` and lead field.

        The lead fields are stacked in the given order, so that rounding is the same on any backend.
        """
        subjects, effect = name_subjects(subjects), check_effect(effect)
        if len(subjects) < 2:
            raise ValueError(
                "A group takes at least two subjects. For one, use fit_sources or fit_rhythms."
            )
        if options.forward is None:  # Only its source space is used.
            template = make_template_forward(mne.create_info(["Cz"], 1.0, "eeg"), verbose="error")
            options = replace(options, forward=template)
        head = options.head(None, Notes(quiet=True))
        seeds = locate_seeds(options.seeds, head, notes, is_group=True)
        work = partial(make_member, effect=effect, common=head.space, common_mni=head.mni[0])

        stack, order, members, failures, early = Stack(), list(subjects)[::-1], {}, {}, {}
        with closing(map_subjects(work, subjects, run.n_jobs, run.folders, _save)) as outcomes:
            for outcome in outcomes:
                run.tell(outcome)
                early[outcome.name] = outcome
                while order and order[-1] in early:
                    name, result, failure = early.pop(order.pop())
                    if failure:
                        failures[name] = failure
                    else:
                        members[name], gain = _load(result, kind) if run.folders else result
                        stack.add(gain)
        shares = dict(zip(members, stack.shares(), strict=True))
        gain = _in_own_axes(stack.gain, head) if members else stack.gain
        return cls(head, gain, members, shares, failures, effect, seeds)

    def conditions(self, notes: Notes) -> list[str]:
        """Return those that most subjects have, the effect's first. The other subjects fail."""
        counts = Counter(name for member in self.members.values() for name in member.counts)
        shared = [name for name, count in counts.items() if 2 * count > len(self.members)]
        if self.members and not shared:
            raise ValueError(
                f"No condition's name is shared by most subjects; they have {listed(counts)}. Give "
                "the same condition the same comment or event name in every subject."
            )
        if rare := [name for name in counts if name not in shared]:
            notes.warn(
                f"Left out conditions that half of the subjects or more lack: {listed(rare)}."
            )
        for name, member in self.members.items():
            if missing := [c for c in shared if c not in member.counts]:
                self.failures[name] = (
                    f"It lacks {listed(missing)}, and has {listed(member.counts)}."
                )
        return [*dict.fromkeys([*(find_effect(self.effect, shared) if shared else ()), *shared])]

    def drop_failures(self, notes: Notes) -> None:
        """Remove the subjects that failed, and say so."""
        self.members = {n: own for n, own in self.members.items() if n not in self.failures}
        self.shares = {name: self.shares[name] for name in self.members}
        if self.failures:
            text = describe_failures(self.failures, len(self.members) + len(self.failures))
            if len(self.members) < 2:
                raise ValueError(f"A group takes at least two subjects, and {text}")
            notes.warn(text)

    def config(self, options: Options) -> Config:
        """Return the default method's numbers. What moves all of a person's sources averages out.

        The errors of the fields stay one person's, and the template's folds are still nobody's.
        """
        config, (shared, own) = make_config(self.head, options.values), self.head.displacement
        # One fit serves everyone, so it may run the chains that a confidence of a half would need.
        config = replace(
            config, most_chains=max(config.most_chains, int(0.25 / config.precision**2) + 2)
        )
        if options["head_error"] != "auto" or not shared:
            return config
        left = np.hypot(shared / np.sqrt(len(self.members)), own) / np.hypot(shared, own)
        return replace(config, head_error=float(left * config.head_error))

    def sensors(self, whitener: FloatArray, level: float = 1.0) -> Sensors:
        """Return as many of the stacked rows as a whitener takes. They are no channels."""
        n_rows = len(whitener)
        return Sensors(
            sensor_gain=self.gain[:n_rows],
            projector=np.eye(n_rows),
            noise_std=np.full(n_rows, level),
            whitener=whitener,
            is_eeg=np.zeros(n_rows, bool),
            noise_origin="subjects",
        )

    def channels(self, n_rows: int) -> Channels:
        """Return some stacked rows as magnetometers, which have no reference."""
        names = [f"row {i}" for i in range(n_rows)]
        return Channels(self.head, names, ["mag"] * n_rows, [], mne.create_info(names, 1.0, "mag"))

    def fields(self, solution: Solution) -> FloatArray:
        """Return each source's field in the stacked rows, shape (n_rows, n_sources)."""
        assert solution.factors is not None
        patterns = solution.factors[0]
        gain = self.gain.reshape(len(self.gain), -1, patterns.shape[1])[:, solution.active]
        return np.tensordot(gain, patterns, 2)

    def record(self) -> dict[str, Any]:
        """Return the fields that every group's measure has."""
        return dict(
            subjects=[_storable(name) for name in self.members],
            failures=[[_storable(name), why] for name, why in self.failures.items()],
            assumptions=[member.assumptions for member in self.members.values()],
            dropped=[member.dropped for member in self.members.values()],
        )


def check_effect(effect: Any) -> list[str]:
    """Return the names of two conditions, or none."""
    if effect is None:
        return []
    is_pair = isinstance(effect, tuple | list) and len(effect) == 2
    if not is_pair or not all(isinstance(name, str) for name in effect) or effect[0] == effect[1]:
        raise ValueError(
            f"effect must be the names of two different conditions, such as ('target', "
            f"'standard'); got {effect!r}."
        )
    return list(effect)


def find_effect(effect: Iterable[str], conditions: Iterable[str]) -> list[str]:
    """Return the conditions that an effect or a contrast names."""
    found = [one_condition(name, conditions) for name in effect]
    if len(set(found)) < len(found):
        raise ValueError(f"Both names mean the condition {found[0]!r}. Name two different ones.")
    return found


def _in_own_axes(gain: FloatArray, head: Head) -> FloatArray:
    """Turn a lead field along the head's axes into one along the source space's own."""
    axes = np.asarray(head.forward["source_nn"], float).reshape(len(head.space.positions), -1, 3)
    if axes.shape[1] == 1 or not np.allclose(axes, np.eye(3)):
        turned = np.einsum("rni,noi->rno", gain.reshape(len(gain), -1, 3), axes)
        gain = turned.reshape(len(gain), -1)
    return head.orientation.express(gain)


def _save(result: tuple[Any, FloatArray], folder: Path) -> None:
    """Write a subject's dataclass, of arrays, dicts of them and plain values, and lead field."""
    arrays = [result[1]]

    def keep(array: FloatArray) -> dict[str, int]:
        arrays.append(array)
        return {"": len(arrays) - 1}  # No condition's name is empty.

    (folder / "member.json").write_text(json.dumps(vars(result[0]), default=keep), "utf-8")
    np.savez(folder / "arrays.npz", *arrays)


def _load(folder: Path, kind: type) -> tuple[Any, FloatArray]:
    with np.load(folder / "arrays.npz") as arrays:
        text = (folder / "member.json").read_text("utf-8")
        fields = json.loads(text, object_hook=lambda d: arrays[f"arr_{d['']}"] if "" in d else d)
        return kind(**fields), arrays["arr_0"]


def _storable(name: Any) -> Any:
    name = name.item() if isinstance(name, np.generic) else name
    return name if isinstance(name, str | int | float) else str(name)
