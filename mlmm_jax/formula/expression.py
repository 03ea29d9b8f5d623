"""Expressions such as `log(x + 1)`, parsed to a tree and interpreted. Nothing is ever executed."""

import ast
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mlmm_jax import _limits
from mlmm_jax._errors import ModelError, suggestion
from mlmm_jax.data.table import Table
from mlmm_jax.formula import functions
from mlmm_jax.formula.tokens import Token, spell

# Each becomes the Python operator with the precedence that it has in R.
_PYTHON = {"^": "**", "&": "and", "|": "or", "!": "not", "%%": "%", "%/%": "//", "%in%": "in"}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "np.pi": np.pi}
_OPTIONAL = {"T": True, "F": False}


class Call(NamedTuple):
    function: str
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...] = ()


class Name(NamedTuple):
    column: str


@dataclass(frozen=True)
class Expression:
    """A tree of `Call`, `Name` and constants, with its spelling and the columns it reads."""

    label: str
    columns: tuple[str, ...]
    tree: Any = field(compare=False)

    def evaluate(self, table: Table, rows: np.ndarray, state: dict[Any, Any]) -> Any:
        """The value on the given rows. `state` keeps what transforms learn the first time."""

        def visit(node: Any, path: tuple[Any, ...]) -> Any:
            if isinstance(node, Name):
                return table.columns[node.column].take(rows)
            if not isinstance(node, Call):
                return node
            arguments = [visit(child, (*path, at)) for at, child in enumerate(node.arguments)]
            keywords = {key: visit(child, (*path, key)) for key, child in node.keywords}
            context = functions.Context(table, state.setdefault(path, {}))
            return functions.FUNCTIONS[node.function](context, *arguments, **keywords)

        try:
            with np.errstate(all="ignore"):
                return visit(self.tree, (self.label,))
        except ModelError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
            reason = str(error).splitlines()[0] if str(error) else type(error).__name__
            raise ModelError(f"Cannot compute {self.label}: {reason}") from error


def parse_expression(tokens: list[Token]) -> Expression:
    """Parse tokens, admitting only columns, constants, operators and the listed functions."""
    _limits.check(len(tokens), _limits.EXPRESSION_TOKENS, "parts in one term", "Make it a column.")
    label = spell(tokens)
    # Python never sees the user's names or strings, only a numbered stand-in for each.
    source = " ".join(
        _PYTHON.get(token.text, token.text) if token.kind == "operator" else f"_{at}"
        for at, token in enumerate(tokens)
    )
    try:
        root = ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ModelError(f"cannot read {label!r}.") from None
    columns: dict[str, None] = {}

    def convert(node: ast.expr) -> Any:
        match node:
            case ast.Name(id=stand_in):
                leaf = _leaf(tokens[int(stand_in[1:])])
                if isinstance(leaf, Name):
                    columns[leaf.column] = None
                return leaf
            case ast.Call(func=ast.Name(id=stand_in), args=arguments, keywords=keywords):
                name = _function(tokens[int(stand_in[1:])].text)
                named = tuple(keyword(each) for each in keywords)
                return Call(name, tuple(map(convert, arguments)), named)
            case ast.List(elts=items):
                return Call("c", tuple(map(convert, items)))
            case ast.BinOp(left=left, op=operator, right=right):
                return operation(operator, left, right)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]):
                return operation(comparison, left, right)
            case ast.UnaryOp(op=sign, operand=operand):
                return operation(sign, operand)
            case ast.BoolOp(op=logic, values=values):
                return operation(logic, *values)
        raise ModelError(f"{label!r} uses syntax that formulas do not have.")

    def operation(operator: ast.AST, *operands: ast.expr) -> Call:
        name = f"<{type(operator).__name__}>"
        if name not in functions.FUNCTIONS:
            raise ModelError(f"{label!r} uses an operator that formulas do not have.")
        return Call(name, tuple(map(convert, operands)))

    def keyword(node: ast.keyword) -> tuple[str, Any]:
        if node.arg is None:
            raise ModelError(f"{label!r} uses syntax that formulas do not have.")
        key = tokens[int(node.arg[1:])].text.replace(".", "_")
        if isinstance(node.value, ast.Name):
            text = tokens[int(node.value.id[1:])].text
            if text in _OPTIONAL:
                return key, _OPTIONAL[text]
        return key, convert(node.value)

    tree = convert(root)
    if not columns:
        raise ModelError(f"{label!r} uses no column of the data.")
    return Expression(label, tuple(columns), tree)


def _leaf(token: Token) -> Any:
    if token.kind == "number":
        return float(token.text)
    if token.kind == "string":
        return token.text[1:-1]
    if token.kind == "name" and token.text in _CONSTANTS:
        return _CONSTANTS[token.text]
    if token.kind == "name" and token.text.startswith("contr."):
        return Call(_function(token.text), ())
    return Name(token.text)


def _function(name: str) -> str:
    plain = name.removeprefix("np.").removeprefix("numpy.")
    if plain not in functions.FUNCTIONS:
        listed = [known for known in functions.FUNCTIONS if not known.startswith("<")]
        raise ModelError(f"{name!r} is not a function of formulas. {suggestion(plain, listed)}")
    return plain
