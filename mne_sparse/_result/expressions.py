"""A formula's factors, such as ``log(age)``. They are computed here, and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.notes import listed
from .subject_table import as_factor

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
