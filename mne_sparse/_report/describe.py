"""What each kind of result tells the page builder."""

from dataclasses import replace
from math import isnan
from typing import Any

import pandas as pd

from .._fit.group_rhythms import N_RHYTHM_FLIPS
from .._methods.table import METHODS
from .._result.fit import SparseFit
from .._result.group import GroupFit
from .._result.names import WIDESPREAD, display_names, is_unsure, shown_confidence
from .._result.rhythm import RhythmFit
from .._result.spikes import draw_kind, scatter_sentence
from .._solvers.kernels.resampling import sign_patterns
from .._solvers.types import SURE
from .._stats.linear_model import CLUSTER_LEVEL, LEVEL, N_PERMUTATIONS
from .._stats.scan import N_FLIPS
from .._utils.notes import listed
from .._viz.fit import FIT_FIGURE_SIZE
from .._viz.scene import own_share
from .._viz.spikes import KIND_SIZE, lag_words
from .methods_text import CLUSTERS, Sentence
from .page import Description, Picture, formatted

_MAX_LINES = 12

_MAX_SPIKE_LINES = 6
_WOODY = (
    "Woody, 1967",
    "Characterization of an adaptive filter for the analysis of variable latency neuroelectric "
    "signals. doi:10.1007/BF02474247",
)

_CLUSTERS = (
    "tmin, tmax: seconds. Sizes: nA·m. p_value: corrected over sources and times. It belongs to "
    "the cluster as a whole, and does not test where the cluster begins or ends."
)
_SIGNS = " An estimate is the first level minus the second, or the slope of a covariate."
_MOST_LINES = 4


def describe_response(
    fit: SparseFit, title: str, zones: Any, is_shared: bool = False
) -> Description:
    """Describe the fit of an evoked response, whose sources other conditions may share."""
    table = fit.to_data_frame()
    # Shared rows are in one order for all conditions, whose first may be silent in this one.
    ranked = table.sort_values("moment_nam", key=abs, ascending=False) if is_shared else table
    return Description(
        fit,
        {title: _plot(fit, FIT_FIGURE_SIZE, title=title, zones=zones)},
        headline=f"{_count(ranked)}, {fit.explained:z.0f}% of the variance{_timeline(table)}",
        overview={
            "trials": f"{fit.settings['nave']:g}",
            "sources": len(table),
            "strongest" if is_shared else "best supported": _best_name(ranked),
            "variance explained": f"{fit.explained:z.0f}%",
            "artefacts": ", ".join(fit.artefacts),
            "bad channels": ", ".join(fit.outlier_channels),
            "converged": "" if fit.converged else "NO",
        },
        doubt=fit.doubt,
    )


def describe_rhythm(fit: RhythmFit, title: str, against: str) -> Description:
    """Describe a fit of band power."""
    table, settings = fit.to_data_frame(), fit.settings
    rows = (
        f"\n    {row.change_db:+5.1f} dB at {row.peak_freq:.1f} Hz  {row.name}, p={row.p_value:.2g}"
        + _confidence(confidence)
        for row, confidence in zip(table.itertuples(), shown_confidence(table), strict=True)
    )
    band = f"{settings['fmin']:g} to {settings['fmax']:g} Hz"
    return Description(
        fit,
        {title: _plot(fit, _size_of_panels(len(table), 2.0), title=title)},
        headline=_count(table) + "".join(rows),
        overview={
            "against": against,
            "rises": int((table["change_db"] > 0).sum()),
            "falls": int((table["change_db"] < 0).sum()),
            "best supported": _best_name(table),
            "bad channels": ", ".join(fit.outlier_channels),
        },
        what=f"Sources of a change in {band} power against {against} were localised",
        sentences=[Sentence("Their p-values come from a permutation test of cross-spectra")],
    )


def _plot(fit: Any, size: tuple[float, float], **options: Any) -> Picture:
    return Picture(size, lambda figure: fit.plot(fig=figure, **options))


def _size_of_panels(n_sources: int, spare: float) -> tuple[float, float]:
    """Return room for a brain, a panel for each source, and ``spare`` inches."""
    return 11, 7 + 2.2 * -(-min(n_sources, 10) // 4) + spare


def _best_name(table: pd.DataFrame) -> str:
    """Return the name of the first row that claims a place."""
    return next(iter(display_names(table[table["kind"] != WIDESPREAD])), "")


def _count(table: pd.DataFrame) -> str:
    """Say how many sources there are, and where the best supported is."""
    best = _best_name(table)
    unsure = f" ({is_unsure(table).sum()} unsure)" * bool(is_unsure(table).any())
    n_widespread = int((table["kind"] == WIDESPREAD).sum())
    widespread = f" and {n_widespread} widespread" * bool(n_widespread)
    count = f"sources {len(table) - n_widespread}{unsure}{widespread}"
    return count + f", best in {best}" * bool(best)


def _timeline(table: pd.DataFrame) -> str:
    """Return a line for each source: the sure ones in the order of their peaks, then the rest."""
    lines = []
    shown = table.assign(unsure=is_unsure(table), confidence=shown_confidence(table))
    shown = shown.head(_MAX_LINES).sort_values(["unsure", "peak_time"], kind="stable")
    for _, row in shown.iterrows():
        span = f"{1e3 * row.onset:5.0f} to {1e3 * row.offset:4.0f} ms" * (row.onset == row.onset)
        when = f"at {1e3 * row.peak_time:z.0f} ms"
        if row.kind == WIDESPREAD:
            facts = [WIDESPREAD, *own_share(row), f"peak {when}"]
        else:
            facts = [f"{row['name']} ({row.kind})", f"{abs(row.moment_nam):.3g} nAm {when}"]
            facts += own_share(row)
        lines.append(f"\n  {span}  {', '.join(facts)}{_confidence(row.confidence)}")
    return "".join(lines)


def _confidence(confidence: float) -> str:
    if isnan(confidence):
        return ""
    return f", confidence {confidence:.2f}" + " (unsure)" * bool(confidence < SURE)


def describe_spikes(fit: SparseFit, title: str, zones: Any) -> Description:
    """Describe one kind of spike."""
    table, response = fit.to_data_frame(), describe_response(fit, title, zones)
    names, settings = display_names(table), fit.settings
    first_rows = table.head(_MAX_SPIKE_LINES).itertuples()
    rows = (
        f"\n    {name}, {abs(row.moment_nam):.3g} nAm{lag_words(row, number)}"
        for number, (name, row) in enumerate(zip(names, first_rows, strict=False))
    )
    first = f"first in {names[0]}" if names else "no source"
    sentences = []
    if len(fit._result.measure.singles) > 1:  # type: ignore[attr-defined]
        sorting = "The marks were sorted into kinds by their whitened fields and waveforms"
        aligned = Sentence(f"{sorting}, and aligned to the mean of their kind", _WOODY)
        sentences.append(aligned if settings["align"] else Sentence(sorting))
    sentences.append(Sentence("A source's lag was measured where it rose to half of its peak"))
    kind = Picture(KIND_SIZE, lambda figure: draw_kind(figure, fit, title))
    return replace(
        response,
        figures={f"{title}. {scatter_sentence(fit)}".strip(): kind} | response.figures,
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


def describe_study(
    group: Any,
    pair: list[str],
    tests: dict[str, pd.DataFrame],
    formula: str | None,
    participants: pd.DataFrame | None,
) -> Description:
    """Describe a group's response or rhythm, with the tests of any "contrast" and "model"."""
    table, settings, n_subjects = group.to_data_frame(), group.settings, len(group.subjects)
    is_response, effect = isinstance(group, GroupFit), settings.get("effect")
    result, tables, options = [], [], dict[str, Any]()
    names = table["name"].tolist()
    if effect:
        shown = table.assign(source=table.index, confidence=shown_confidence(table))
        result += _findings("Sources of {} minus {}".format(*effect), shown, names)
    if "contrast" in tests:
        name = f"{pair[0]} against {pair[1]}"
        result += _findings(name, tests["contrast"], names)
        tables.append((name, formatted(tests["contrast"], _CLUSTERS)))
    if (model := tests.get("model")) is not None:
        for term, rows in model.groupby("term", sort=False):
            result += _findings(f"Term {term}", rows, names)
        legend = _CLUSTERS if is_response else "p_value: corrected over the sources."
        tables.append((f"Model: {formula}", formatted(model, legend + _SIGNS)))
        options = _groups(model, participants, group.subjects)
    if is_response:
        options["contrast"] = tests.get("model", tests.get("contrast"))
        what = f"from {1e3 * group.times[0]:z.0f} to {1e3 * group.times[-1]:z.0f} ms"
    else:
        what = f"from their {settings['fmin']:g} to {settings['fmax']:g} Hz power"
    headline = f"{n_subjects} subjects, {_count(table)}{_timeline(table) if is_response else ''}"
    size = _size_of_panels(len(table), 2.0 if is_response else 0.3)
    return Description(
        group,
        {"The group's sources": _plot(group, size, **options)},
        headline="\n".join([headline, *result]),
        overview={
            "subjects": n_subjects,
            "sources": len(table),
            "best supported": _best_name(table),
        },
        what=f"One set of sources for {n_subjects} subjects was localised {what}",
        sentences=_sentences(group, effect, pair, formula),
        tables=tables,
        result=result or [f"{n_subjects} subjects, {_count(table)}. No test was asked for."],
    )


def _findings(name: str, rows: pd.DataFrame, names: Any) -> list[str]:
    """Return a line for each of the clearest significant rows, or one that says there is none."""
    significant, lines = rows[rows["p_value"] < LEVEL], []
    for _, row in significant.head(_MOST_LINES).iterrows():
        parts = [names[row["source"]]]
        if "tmin" in row:
            parts.append(f"{1e3 * row['tmin']:z.0f} to {1e3 * row['tmax']:z.0f} ms")
        for column in ("difference_nam", "estimate_nam", "estimate_db", "change_db"):
            if column in row and row[column] == row[column]:
                parts.append(f"{row[column]:+.3g} {'dB' if column.endswith('db') else 'nAm'}")
        if "confidence" in row and row["confidence"] == row["confidence"]:
            parts.append(f"confidence in the place {row['confidence']:.2f}")
        lines.append(f"{name}: {', '.join(parts)}, p = {row['p_value']:.2g}")
    if len(significant) > _MOST_LINES:
        lines.append(f"{name}: {len(significant) - _MOST_LINES} more with p < {LEVEL}")
    if len(rows) and rows["p_value"].isna().all():
        return [f"{name}: too few subjects for a test"]
    least = f" (smallest p = {rows['p_value'].min():.2g})" * bool(len(rows))
    return lines or [f"{name}: nothing with p < {LEVEL}{least}"]


def _groups(model: pd.DataFrame, participants: Any, subjects: list[Any]) -> dict[str, Any]:
    """Return the figure's option that gives curves to each level of the model's first factor."""
    for part in (part for term in model["term"] for part in term.split(":")):
        name = part.removeprefix("C(").removesuffix(")")
        if participants is not None and name in participants:
            if (labels := participants.loc[subjects, name]).nunique() <= 4:
                return {"groups": labels}
    return {}


def _sentences(group: Any, effect: Any, pair: list[str], formula: str | None) -> list[Sentence]:
    is_response = isinstance(group, GroupFit)
    n_subjects, method = len(group.subjects), METHODS.get(group.settings["method"])
    if effect:
        n_flips = len(sign_patterns(n_subjects, N_FLIPS if is_response else N_RHYTHM_FLIPS))
        is_narrow = is_response and "seeds" in group.settings
        chosen = (
            f"The sources were fitted to the subjects' differences between {effect[0]!r} and "
            f"{effect[1]!r}. Their p-values come from {n_flips} patterns of sign flips of whole "
            "subjects, and are corrected for the search over "
            + ("those places" if is_narrow else "the whole brain")
            + " and all times" * is_response
        )
        if is_response and not (method and method.is_linear):
            chosen += (
                ". Each subject's time courses were taken through the fields of a fit without "
                "that subject, in five folds"
            )
    elif is_response:
        chosen = (
            "The sources were fitted to the conditions pooled, and each subject's signed time "
            "courses were taken by one linear map for all conditions"
        )
    else:
        chosen = "The sources are those whose power exceeds that of the neighbouring frequencies"
    sentences = [Sentence(chosen)]
    count = f"{len(sign_patterns(n_subjects, N_PERMUTATIONS))} patterns of signs"
    threshold = f"a cluster-forming threshold of p < {CLUSTER_LEVEL}"
    how = f"cluster permutation test over sources and times, with {count} and {threshold}"
    if pair and set(pair) == set(effect or ()):
        spans = f"The time spans of that difference are clusters at {threshold}"
        sentences.append(Sentence(f"{spans}; each source's clearest has the source's p-value"))
    elif pair:
        test = (
            f"The difference between {pair[0]!r} and {pair[1]!r} was tested within subjects, with "
            f"any that was far larger than the rest weighted down, by a two-sided {how}"
        )
        sentences.append(Sentence(test, CLUSTERS))
    if formula:
        test = (
            f"Each term of the linear model '{formula}' was tested with a sandwich variance, by "
            "flipping the signs of the residuals of the model without it and, between subjects, "
            f"also by up to {N_PERMUTATIONS} permutations of them, in a "
            + (how if is_response else f"test of the largest over sources, in dB, with {count}")
        )
        sentences.append(Sentence(test, CLUSTERS if is_response else None))
    pairs = zip(group.subjects, group._measure.dropped, strict=False)
    dropped = [f"{', '.join(names)} in {subject}" for subject, names in pairs if names]
    text = f"These channels were dropped: {'; '.join(dropped)}"
    sentences.append(Sentence(text if dropped else "No channel was dropped"))
    if failed := [*map(str, group.failures)]:
        sentences.append(Sentence(f"Subjects {listed(failed, len(failed))} were left out"))
    return sentences
