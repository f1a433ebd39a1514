"""From a formula and a table of subjects to the terms of a linear model.

A formula's factors, such as ``log(age)``, are computed here, and never run as Python.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import helmert

from .._solvers.types import FloatArray
from .._utils.notes import Notes, listed
from .subject_table import as_factor, label, name_cells, read_column, read_groups, subject_rows

_NUMPY = "log log2 log10 log1p exp sqrt square power abs sign minimum maximum".split()
_TRANSFORMS = "I center scale standardize poly bs".split()
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

_EXAMPLE = "Write one such as 'condition * group + age'."
WITHIN = "condition"


@dataclass(frozen=True)
class Expression:
    """A factor of a formula."""

    text: str
    columns: frozenset[str]  # that it reads
    functions: frozenset[str]
    tree: ast.expr

    @classmethod
    def of(cls, text: str, is_column: bool) -> "Expression":
        """Parse a column's name, or an expression in which backticks may quote such names."""
        source = f"`{text}`" if is_column else text
        source = re.sub(r"`([^`]*)`|\^", lambda m: f"Q({m[1]!r})" if m[1] else "**", source)
        tree = _Quoted().visit(ast.parse(source, mode="eval").body)
        nodes = list(ast.walk(tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        functions = frozenset(ast.unparse(node).removeprefix("np.") for node in called)
        if unknown := sorted(functions - set(_functions())):
            raise ValueError(
                f"The formula cannot call {listed(unknown)}. Add a column for {text} to the table, "
                f"or use {', '.join(_functions())}."
            )
        taken = {part for node in called for part in ast.walk(node)}
        names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in taken]
        return cls(text, frozenset(names), functions, tree)

    @property
    def declared(self) -> set[str]:
        """The column that ``C`` makes a factor, if the expression does so."""
        match self.tree:
            case ast.Call(func=ast.Name("C"), args=[ast.Name(column), *_]):
                return {column}
        return set()

    def compute(self, table: Mapping[str, Any]) -> Any:
        """Return a Series, or an array or a dict of several columns."""
        try:
            with np.errstate(all="ignore"):
                return _value(self.tree, table)
        except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise ValueError(f"The formula's {self.text} cannot be computed: {error}") from None


class _Quoted(ast.NodeTransformer):
    """Makes ``Q("a b")`` the name of a column, and ``contr.sum`` a call."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name("Q"), args=[ast.Constant(str(name))]):
                return ast.Name(name)
            case ast.Call(func=ast.Name("C"), args=[_, ast.Attribute() as coding]):
                node.args[1] = ast.Call(coding, [], [])
        return self.generic_visit(node)


def _value(node: ast.expr, table: Mapping[str, Any]) -> Any:
    match node:
        case ast.Name(column):
            return table[column]
        case ast.Constant(value):
            return value
        case ast.List(items) | ast.Tuple(items):
            return [_value(item, table) for item in items]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(operand, table))
        case ast.BinOp(a, sign, b) | ast.Compare(a, [sign], [b]) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(a, table), _value(b, table))
        case ast.Call(name, arguments, keywords):
            options = {str(keyword.arg): _value(keyword.value, table) for keyword in keywords}
            function = _functions()[ast.unparse(name).removeprefix("np.")]
            return function(*(_value(argument, table) for argument in arguments), **options)
    raise ValueError(f"{ast.unparse(node)} is no column, number, arithmetic or comparison.")


def _functions() -> dict[str, Callable[..., Any]]:
    from formulaic.transforms import TRANSFORMS

    # A coding maps the levels to their order. An estimate is the first level minus the second.
    own: dict[str, Any] = {"C": _factor, "contr.treatment": _treatment, "contr.sum": lambda: list}
    own |= {name: TRANSFORMS[name] for name in _TRANSFORMS}
    return own | {name: getattr(np, name) for name in _NUMPY}


def _factor(cells: Any, contrasts: Callable[..., Any] = list, *, levels: Any = None) -> Any:
    factor = as_factor(cells).cat
    found = factor.categories.tolist()
    order = contrasts(found if levels is None else levels)
    if set(order) != set(found):
        raise ValueError(f"the levels are {found}. Name these, as they are spelled here.")
    return factor.reorder_categories(order)


def _treatment(base: Any = None) -> Callable[[list[Any]], list[Any]]:
    def reference_last(levels: list[Any]) -> list[Any]:
        reference = levels[0] if base is None else base
        return [*(level for level in levels if level != reference), reference]

    return reference_last


@dataclass(frozen=True)
class Term:
    """What is tested: columns (n_subjects, n_columns) of a design, beside its other columns."""

    name: str
    is_within: bool  # Whether it is about the conditions' differences, or about their mean.
    is_between: bool
    tested: FloatArray
    nuisance: FloatArray
    comparison: str = ""  # What its estimate is, such as "patient minus control".


def level_contrasts(n_levels: int) -> FloatArray:
    """Return orthogonal contrasts (n_levels - 1, n_levels). Of two: the first minus the second."""
    return np.sqrt(2) * helmert(n_levels)


def make_terms(
    formula: str, data: Any, subjects: list[Any], conditions: Sequence[str], notes: Notes
) -> list[Term]:
    """Return each term, adjusted for all others. Factors sum to zero; covariates are centred."""
    parsed, factors = parse(formula)
    is_named_twice = WITHIN in getattr(data, "columns", ())
    if is_named_twice and any(WITHIN in names for names in parsed.values()):
        raise ValueError(
            f"{WITHIN} is the fit's conditions, which vary within subjects, but the table of "
            "subjects has a column of that name too. Rename the column, for example to group."
        )
    table = _read_table(data, list(factors.values()), subjects, notes)
    columns, meanings = {}, {WITHIN: _comparison(conditions)}
    for name, factor in factors.items():
        columns[name], meanings[name] = _columns(factor, table)
    terms = []
    for term, names in parsed.items():
        is_within, own = WITHIN in names, frozenset(names) - {WITHIN}
        stratum = [frozenset(f) - {WITHIN} for f in parsed.values() if (WITHIN in f) == is_within]
        stratum = list(dict.fromkeys([frozenset(), *stratum]))
        for part in combinations(sorted(own), len(own) - 1) if len(own) > 1 else ():
            if frozenset(part) not in stratum:
                lower = ":".join([WITHIN] * is_within + list(part))
                raise ValueError(f"The term {term} needs {lower} beside it. Write * in place of :.")
        blocks = _blocks(stratum, _about_means(stratum, columns, factors, table), len(subjects))
        tested = blocks.pop(own)
        nuisance = np.hstack([tested[:, :0], *blocks.values()])
        _check_design(np.hstack([tested, nuisance]), formula, subjects)
        comparison = ", by ".join(meanings[name] for name in names)
        terms.append(Term(term, is_within, bool(own), tested, nuisance, comparison))
    return terms


def two_groups(groups: Mapping[Any, Any], subjects: list[Any], notes: Notes) -> Term:
    """Return the term that compares the first of two groups with the second."""
    factor, sentence = read_groups(groups, subjects)
    codes, levels = factor.cat.codes.to_numpy(int), factor.cat.categories.tolist()
    if len(levels) != 2 or np.bincount(codes).min() < 2:
        raise ValueError(
            f"groups must have two labels, with at least two subjects each. {sentence}"
        )
    notes.add(sentence)
    ones = np.ones((len(codes), 1))
    return Term("the contrast", True, True, 0.5 - codes[:, None], ones, _comparison(levels))


def parse(formula: str) -> tuple[dict[str, list[str]], dict[str, Expression]]:
    """Return the names of each term's factors, and the factors that vary between subjects."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, got {type(formula).__name__}. {_EXAMPLE}")
    try:
        parsed = Formula(text := formula.strip().removeprefix("~"))
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The formula {formula!r} cannot be read: {reason} {_EXAMPLE}") from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"The formula {formula!r} must be a right-hand side alone. {_EXAMPLE}")
    terms, factors = dict[str, list[str]](), {}
    for term in (term for term in parsed if term.degree):
        names = terms[str(term)] = []
        for factor in term.factors:
            names.append(name := WITHIN if factor.expr == f"C({WITHIN})" else factor.expr)
            if name != WITHIN:
                own = factors[name] = Expression.of(name, factor.eval_method.value == "lookup")
                if WITHIN in own.columns or not own.columns:
                    raise ValueError(f"The formula cannot use {name}. {_EXAMPLE}")
    if not terms:
        raise ValueError(f"The formula {formula!r} has no term to test. {_EXAMPLE}")
    if len(terms) == len(parsed):
        raise ValueError(f"The model always has an intercept. Leave 0 or -1 out of {formula!r}.")
    _refuse_lost_terms(DefaultFormulaParser().get_ast(text))
    return terms, factors


def _refuse_lost_terms(node: Any) -> None:
    """Refuse what the algebra of formulas drops unseen: age^2 and age:age are only age."""
    sides = getattr(node, "args", [])
    for side in sides:
        _refuse_lost_terms(side)
    if len(sides) != 2:
        return
    left, right = ({str(term) for term in side.to_terms()} for side in sides)
    sign = node.operator.symbol
    if (sign in ("^", "**") and len(left) == 1) or (sign in (":", "*") and left == right):
        raise ValueError(
            f"In a formula {sign} crosses terms, so it leaves {min(left)} as it is. For a power, "
            f"write I({min(left)}**2)."
        )
    if sign == "-" and (absent := sorted(right - left)):
        raise ValueError(
            f"In a formula - removes a term, and there is no {listed(absent)} before it. Write "
            "I(a - b) for a difference, and `a-b` for a column of that name."
        )


def _read_table(
    data: Any, factors: list[Expression], subjects: list[Any], notes: Notes
) -> dict[str, Any]:
    """Return the subjects' values in each column that the formula reads."""
    names, table = sorted({name for factor in factors for name in factor.columns}), {}
    for name, cells in subject_rows(data, names, subjects).items() if names else ():
        table[name], sentence = read_column(cells, any(name in f.declared for f in factors))
        if table[name].nunique() < 2:
            raise ValueError(
                f"{name} is constant: every subject has {label(table[name].iloc[0])}. Leave it "
                "out of the formula."
            )
        notes.add(sentence)
    return table


def _comparison(levels: Sequence[Any]) -> str:
    names = [*map(label, levels)]
    return " minus ".join(names) if len(names) == 2 else f"any difference of {listed(names)}"


def _columns(factor: Expression, table: Mapping[str, Any]) -> tuple[FloatArray, str]:
    """Return a factor's contrasts or a centred covariate, and what its coefficient means."""
    values = factor.compute(table)
    if str(getattr(values, "dtype", "")) not in ("category", "bool"):
        if not (is_finite := np.isfinite(_matrix(values)).all(axis=1)).all():
            odd = name_cells(table[min(factor.columns)][~is_finite])
            raise ValueError(f"{factor.text} is not finite where {odd}. Check these values.")
        centred = _centred(values)
        return centred, f"{'slope' if centred.shape[1] == 1 else 'any effect'} of {factor.text}"
    levels = as_factor(values)
    if len(alone := levels[~levels.duplicated(keep=False)]):
        raise ValueError(
            f"Each level of {factor.text} needs at least two subjects, but only "
            f"{name_cells(alone)}. Check the spelling, merge levels, or for a covariate give "
            "numbers."
        )
    names = levels.cat.categories.tolist()
    if len(names) < 2:
        raise ValueError(f"{factor.text} is constant. Leave it out of the formula.")
    return level_contrasts(len(names)).T[levels.cat.codes] / 2, _comparison(names)


def _matrix(values: Any) -> FloatArray:
    return np.column_stack([*values.values()] if isinstance(values, dict) else [values]).astype(
        float
    )


def _centred(values: Any) -> FloatArray:
    with np.errstate(invalid="ignore"):
        return _matrix(values) - _matrix(values).mean(0)


def _about_means(
    stratum: list[frozenset[str]],
    columns: dict[str, FloatArray],
    factors: dict[str, Expression],
    table: dict[str, Any],
) -> dict[str, FloatArray]:
    """Take powers and products about the covariates' means, where that is the same model.

    Beside ``I(age**2)``, ``age`` is then the slope at the mean age, and not at birth.
    """
    centred = {n: own - own.mean() if own.dtype == float else own for n, own in table.items()}
    for name in sorted(frozenset().union(*stratum)):
        if factors[name].functions - {"I", "square", "power"}:
            continue
        if not all(table[column].dtype == float for column in factors[name].columns):
            continue
        other = columns | {name: _centred(factors[name].compute(centred))}
        old, new = (_blocks(stratum, own, len(other[name])) for own in (columns, other))
        rest = np.hstack([old[key] for key in stratum if name not in key])
        change = np.hstack([new[key] - old[key] for key in stratum if name in key])
        if np.isfinite(change).all():
            left = change - rest @ np.linalg.lstsq(rest, change)[0]
            columns = other if np.linalg.norm(left) < 1e-8 * np.linalg.norm(change) else columns
    return columns


def _blocks(
    stratum: list[frozenset[str]], columns: dict[str, FloatArray], n_subjects: int
) -> dict[frozenset[str], FloatArray]:
    """Return each term's columns of the design."""
    ones: FloatArray = np.ones((n_subjects, 1))
    return {key: reduce(_product, [columns[name] for name in sorted(key)], ones) for key in stratum}


def _product(a: FloatArray, b: FloatArray) -> FloatArray:
    return (a[:, :, None] * b[:, None]).reshape(len(a), -1)


def _check_design(design: FloatArray, formula: str, subjects: list[Any]) -> None:
    n, size = design.shape
    if n <= size:
        raise ValueError(
            f"{n} subjects are too few for any p-value: {formula!r} estimates {size} numbers "
            "from them. Use fewer terms, or more subjects."
        )
    basis, sizes, _ = np.linalg.svd(design / (np.linalg.norm(design, axis=0) + 1e-300), False)
    if sizes[-1] < 1e-8:
        raise ValueError(
            f"The terms of {formula!r} cannot be told apart: one is constant or follows from the "
            "others, or a combination of levels has no subject. Leave one out."
        )
    if (alone := np.sum(basis**2, axis=1) > 1 - 1e-8).any():
        names = listed(str(name) for name, own in zip(subjects, alone, strict=True) if own)
        raise ValueError(
            f"In {formula!r}, subjects {names} are each alone in their combination of levels, "
            "which is too few for any p-value. Use fewer terms, or more subjects."
        )
