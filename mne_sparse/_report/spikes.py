"""What a kind of spike and a seizure tell the page builder."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from .._result.fit import SparseFit
from .._result.names import display_names
from .._result.rhythm import RhythmFit
from .._result.spikes import draw_kind, scatter_sentence
from .describe import describe_response, describe_rhythm
from .html import new_figure
from .methods_text import Sentence
from .page import Description

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LINES = 6
_WOODY = (
    "Woody, 1967",
    "Characterization of an adaptive filter for the analysis of variable latency neuroelectric "
    "signals. doi:10.1007/BF02474247",
)


def describe_spikes(fit: SparseFit, title: str, zones: Any) -> Description:
    """Describe one kind of spike."""
    from .._viz.spikes import lag_words

    table, response = fit.to_data_frame(), describe_response(fit, title, zones)
    names, settings = display_names(table), fit.settings
    rows = (
        f"\n    {name}, {abs(row.moment_nam):.3g} nAm{lag_words(row, number)}"
        for number, (name, row) in enumerate(
            zip(names[:_MAX_LINES], table.itertuples(), strict=False)
        )
    )
    first = f"first in {names[0]}" if names else "no source"
    sentences = []
    if len(fit._result.measure.singles) > 1:  # type: ignore[attr-defined]
        sorting = "The marks were sorted into kinds by their whitened fields and waveforms"
        aligned = Sentence(f"{sorting}, and aligned to the mean of their kind", _WOODY)
        sentences.append(aligned if settings["align"] else Sentence(sorting))
    sentences.append(Sentence("A source's lag was measured where it rose to half of its peak"))
    drawn = {f"{title}. {scatter_sentence(fit)}".strip(): partial(_draw, fit, title)}
    return replace(
        response,
        figures=drawn | response.figures,
        headline=f"{settings['nave']:g} spikes, {first}, {fit.explained:z.0f}% of the variance"
        + "".join(rows),
        what="The sources of each kind of spike were localised in its average",
        sentences=sentences,
        has_volume=True,
    )


def describe_seizure(fit: RhythmFit, title: str) -> Description:
    """Describe the first seconds of a seizure."""
    rhythm, settings = describe_rhythm(fit, title, "the time before the seizure"), fit.settings
    when = "{tmin:.1f} to {tmax:.1f} s, {fmin:g} to {fmax:g} Hz".format(**settings)
    return replace(
        rhythm,
        headline=f"{when}, {rhythm.headline}",
        doubt=next((line for line in fit.assumptions if "rhythm" in line), ""),
        what=f"Sources of a seizure's rhythm ({when}) against the time before it were localised",
        sentences=[Sentence("Their p-values come from a bootstrap of the baseline, in that band")],
        has_volume=True,
    )


def _draw(fit: SparseFit, title: str) -> "Figure":
    from .._viz.spikes import KIND_SIZE

    draw_kind(figure := new_figure(KIND_SIZE), fit, title)
    return figure
