"""The one reading of a table of subjects: missing cells, covariates, and factors' levels."""

from collections import Counter
from collections.abc import Mapping
from itertools import permutations
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from .._io.names import letters
from .._utils.notes import listed
from .._utils.tables import parse_column

if TYPE_CHECKING:
    import pandas as pd

# As people, spreadsheets, R and pandas write a missing value, without case, spaces and full stops.
_MISSING = {"", "n/a", "na", "n.a", "nan", "<na>", "#n/a", "null", "?", "-", "--", "–", "—"}
_MISSING |= {"missing", "unknown", "n/d", "n.d", "notavailable", "notapplicable", "notreported"}


def is_missing(cell: Any) -> bool:
    """Tell whether a cell has no value. "None" is Python's word for that, and "none" a level."""
    import pandas as pd

    if isinstance(cell, str):
        return letters(cell) in _MISSING or cell.strip() == "None"
    return bool(np.any(pd.isna(cell)))


def with_numbers(column: "pd.Series") -> "pd.Series":
    """Return a column in which each text that is a number is that number."""
    import pandas as pd

    numbers = parse_column([cell.strip() if isinstance(cell, str) else "" for cell in column])
    cells = [cell if pd.isna(n) else n for cell, n in zip(column, numbers, strict=True)]
    return pd.Series(cells, column.index, object, column.name)


def subject_rows(data: Any, columns: list[str], subjects: list[Any]) -> "pd.DataFrame":
    """Return the subjects' rows of some columns."""
    import pandas as pd

    if not isinstance(data, pd.DataFrame):
        raise (ValueError if data is None else TypeError)(
            f"The formula uses {listed(columns)}, so data must be a DataFrame with those "
            "columns, indexed by subject."
        )
    if absent := [name for name in columns if name not in data.columns]:
        raise ValueError(
            f"The table of subjects has no column {listed(absent)}. It has "
            f"{listed(map(str, data.columns), 20)}."
        )
    index, names = data.index.map(str).str.strip(), [str(name).strip() for name in subjects]
    if missing := [name for name in names if name not in index]:
        raise ValueError(
            f"data has no row for subjects {listed(missing)}; its index has {listed(index, 3)}. "
            "Index it by the subjects' names, as with set_index('participant_id')."
        )
    if twice := sorted(set(index[index.duplicated()]) & set(names)):
        raise ValueError(
            f"The table of subjects has several rows for {listed(twice)}. Keep one for each."
        )
    table = data[columns].set_axis(index)
    for name in table.select_dtypes(exclude="category"):
        # One word, in anyone's row, makes pandas read all of a column's numbers as text.
        if any(isinstance(cell, str) for cell in with_numbers(table[name])):
            table[name] = with_numbers(table[name])
    return table.loc[names]


def read_column(cells: "pd.Series", is_factor: bool) -> tuple["pd.Series", str]:
    """Return the subjects' numbers, truth values or levels, and a sentence on how they were read.

    ``is_factor`` says that the user has declared the cells to be levels, whatever they look like.
    """
    import pandas as pd

    name, is_factor = cells.name, is_factor or isinstance(cells.dtype, pd.CategoricalDtype)
    if len(missing := cells[[is_missing(cell) for cell in cells]]):
        raise ValueError(
            f"There is no {name} for subjects {listed(map(str, missing.index), 20)} (written "
            f"{listed(dict.fromkeys(map(repr, missing)))}). Fill it in, or fit without them."
        )
    is_number = np.array([isinstance(c, Real) and not isinstance(c, bool) for c in cells])
    if is_number.all() and not is_factor:
        span = f"from {cells.min():g} to {cells.max():g}"
        return cells.astype(float), f"{name} was read as a covariate, {span}."
    if is_number.any() and not is_factor:
        odd = cells[is_number if is_number.mean() < 0.5 else ~is_number]
        raise ValueError(
            f"{name} mixes numbers and text: {name_cells(odd)}. Correct these cells, or write "
            f"C({name}) if all are the levels of a factor."
        )
    factor = as_factor(cells)
    if not is_factor:
        _refuse_abbreviations(factor)
    levels = []
    for level, own in cells.groupby(factor, observed=True):
        others = [repr(c) for c in own.unique() if isinstance(c, str) and c != level]
        levels.append(f"{label(level)} ({len(own)}{', also as ' * bool(others)}{listed(others)})")
    is_boolean = pd.api.types.infer_dtype(cells) == "boolean"
    sentence = f"{name} was read as a factor: {listed(levels, 20)}."
    return cells.astype(bool) if is_boolean else factor, sentence


def as_factor(cells: "pd.Series") -> "pd.Series":
    """Return levels: sorted, or in a categorical's order. Case and spaces make no new level."""
    import pandas as pd

    values = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in cells]
    keys, counts = [_key(value) for value in values], Counter(values)
    usual = {_key(value): value for value in sorted(counts, key=lambda v: (counts[v], str(v)))}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        levels = [usual[k] for k in dict.fromkeys(map(_key, cells.cat.categories)) if k in usual]
    else:
        levels = sorted(
            usual.values(), key=lambda v: (0, v) if isinstance(v, Real) else (1, str(v))
        )
    return pd.Series(pd.Categorical([usual[k] for k in keys], levels), cells.index, name=cells.name)


def with_levels(cells: "pd.Series", levels: Mapping[str, str], origin: str) -> "pd.Series":
    """Return a factor with the names that ``levels`` gives to codes, in the codes' order."""
    import pandas as pd

    codes = with_numbers(pd.Series(list(levels), dtype=object))
    names = dict(zip(codes, levels.values(), strict=True))
    known = {_key(form): name for code, name in names.items() for form in (name, code)}
    found = [names.get(c, known.get(_key(c), c if is_missing(c) else None)) for c in cells]
    if len(odd := cells[[name is None for name in found]]):
        raise ValueError(
            f"{origin} gives {cells.name} the levels {listed(levels, 20)}, but "
            f"{name_cells(odd)}. Correct these cells, or add their levels."
        )
    order = [names[code] for code in sorted(names, key=lambda code: (isinstance(code, str), code))]
    return pd.Series(pd.Categorical(found, list(dict.fromkeys(order + found))), cells.index)


def read_groups(groups: Mapping[Any, Any], subjects: list[Any]) -> tuple["pd.Series", str]:
    """Return each subject's group as a factor, and how the labels were read."""
    import pandas as pd

    if not hasattr(groups, "keys") or isinstance(groups, pd.DataFrame):
        raise TypeError("groups must map each subject's name to a label, as a dict or Series does.")
    labels = [groups[name] if name in groups else None for name in subjects]
    dtype = groups.dtype if isinstance(groups, pd.Series) else object
    cells = pd.Series(labels, subjects, dtype if dtype == "category" else object, "label")
    factor, sentence = read_column(cells, is_factor=True)
    return as_factor(factor), sentence


def group_labels(groups: Mapping[Any, Any], subjects: list[Any]) -> tuple[Any, list[Any]]:
    """Return each subject's index into the groups' labels, and those."""
    factor = read_groups(groups, subjects)[0].cat
    return factor.codes.to_numpy(int), factor.categories.tolist()


def label(level: Any) -> str:
    """Return a level as it is shown."""
    return f"{level:g}" if isinstance(level, float) else str(level)


def name_cells(cells: "pd.Series") -> str:
    """Say who has which cell."""
    return listed(f"{subject} has {label(cell)!r}" for subject, cell in cells.items())


def _key(level: Any) -> Any:
    return letters(level) if isinstance(level, str) else level


def _refuse_abbreviations(factor: "pd.Series") -> None:
    """Refuse M beside male, and control beside controls, which may be one level or two."""
    for short, long in permutations(factor.cat.categories, 2):
        a, b = letters(str(short)), letters(str(long))
        if b.isalpha() and len(b) > 2 and a in (b[0], b.removesuffix("s")):
            rare = min(factor[factor == short], factor[factor == long], key=len)
            raise ValueError(
                f"{factor.name} has both {short!r} and {long!r}: {name_cells(rare)}. Spell one "
                f"level alike, or write C({factor.name}) if they are two."
            )
