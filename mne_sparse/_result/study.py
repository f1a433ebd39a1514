"""What the results of a group share, of responses and of rhythms."""

from typing import TYPE_CHECKING, Any, TypeVar

from .._utils.notes import listed
from .base import Fit
from .result import Measure

if TYPE_CHECKING:
    import pandas as pd

_M = TypeVar("_M", bound=Measure)


class StudyFit(Fit[_M]):
    """Sources that were measured in many subjects.

    Its measure has ``subjects``, ``conditions``, ``failures``, ``assumptions`` and ``effect``.
    """

    _measure: Any

    @property
    def subjects(self) -> list[Any]:
        """The names of the subjects that have a result."""
        return list(self._measure.subjects)

    @property
    def conditions(self) -> list[str]:
        """The names of the conditions. Those of an ``effect`` come first."""
        return list(self._measure.conditions)

    @property
    def failures(self) -> dict[Any, str]:
        """Why each subject that has no result failed."""
        return dict(self._measure.failures)

    @property
    def assumptions(self) -> list[str]:
        """What was assumed, left out or warned of; a line that is not everyone's names whose."""
        whose: dict[str, list[str]] = {}
        for name, lines in zip(self.subjects, self._measure.assumptions, strict=True):
            for line in lines:
                whose.setdefault(line, []).append(str(name))
        everyone = len(self.subjects)
        own = [x if len(n) == everyone else f"{', '.join(n)}: {x}" for x, n in whose.items()]
        return [*self._result.notes, *own]

    def _tidy(self, **more: Any) -> "pd.DataFrame":
        """Return a row for each subject, condition, source and any further levels."""
        import pandas as pd

        zones = self.to_data_frame()["zone"]
        levels = dict(subject=self.subjects, condition=self.conditions, source=zones.index, **more)
        table = pd.MultiIndex.from_product([*levels.values()], names=[*levels]).to_frame(False)
        table.insert(3, "zone", zones.to_numpy()[table["source"].to_numpy(int)])
        return table

    def _named(self, table: "pd.DataFrame") -> "pd.DataFrame":
        """Add each row's ``name`` to a table that has a column ``source``."""
        names = self.to_data_frame()["name"].to_numpy()
        return table.assign(name=names[table["source"].to_numpy(int)])

    def _summary(self) -> str:
        subjects = f"{len(self.subjects)} subjects, {len(self.failures)} failed"
        effect = " of {!r} minus {!r}".format(*self._measure.effect) if self._measure.effect else ""
        return f"{self._count()}{effect}, {subjects}, conditions {listed(self.conditions)}"
