"""Expressions such as `log(x + 1)`, parsed to a tree and interpreted. Nothing is ever executed."""

import ast
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mlmm_jax import _limits
from mlmm_jax._errors import ModelError, suggestion
from mlmm_jax.data.table import Table
from mlmm_jax.formula import functions
from mlmm_jax.formula.categories import CONTRASTS
from mlmm_jax.formula.tokens import Token, spell
from mlmm_jax.formula.values import Context

# Each becomes the Python operator with the precedence that it has in R.
_PYTHON = {"^": "**", "&": "and", "|": "or", "!": "not", "%%": "%", "%/%": "//", "%in%": "in"}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "np.pi": np.pi}
_CONSTANTS |= {"math.pi": np.pi, "np.e": np.e, "Inf": np.inf, "np.inf": np.inf}
# These are constants only where the data has no column of that name.
SOFT_CONSTANTS = {"T": True, "F": False, "pi": np.pi}
_MOST_IN_RANGE = 1000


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
            context = Context(table, state.setdefault(path, {}))
            return functions.call(node.function, context, arguments, keywords)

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
    label, tokens = spell(tokens), _with_ranges(tokens)
    if [token.text for token in tokens[:2]] == ["Q", "("] and len(tokens) == 4:
        label = tokens[2].text[1:-1]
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
                return call(tokens[int(stand_in[1:])].text, arguments, keywords)
            case ast.List(elts=items) | ast.Tuple(elts=items):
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

    def token_of(node: ast.expr) -> Token | None:
        return tokens[int(node.id[1:])] if isinstance(node, ast.Name) else None

    def call(text: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> Any:
        if text == "Q":
            name = token_of(arguments[0]) if len(arguments) == 1 and not keywords else None
            if name is None or name.kind != "string":
                raise ModelError("Q takes one column's name in quotes, as in Q('dose (mg)').")
            columns[name.text[1:-1]] = None
            return Name(name.text[1:-1])
        function = _function(text)
        second = contrast if function == "C" else convert
        given = tuple((second if at == 1 else convert)(x) for at, x in enumerate(arguments))
        return Call(function, given, tuple(map(keyword, keywords)))

    def contrast(node: ast.expr) -> Any:
        """A contrast may be named without its brackets, and in R also in quotes or in short."""
        word = token.text.strip("'\"") if (token := token_of(node)) else ""
        named = [x for x in (word, f"contr.{word}") if x in CONTRASTS]
        return Call(named[0], ()) if named else convert(node)

    def operation(operator: ast.AST, *operands: ast.expr) -> Call:
        name = f"<{type(operator).__name__}>"
        if name not in functions.FUNCTIONS:
            raise ModelError(f"{label!r} uses an operator that formulas do not have.")
        return Call(name, tuple(map(convert, operands)))

    def keyword(node: ast.keyword) -> tuple[str, Any]:
        if node.arg is None:
            raise ModelError(f"{label!r} uses syntax that formulas do not have.")
        key = tokens[int(node.arg[1:])].text.replace(".", "_")
        if (token := token_of(node.value)) and token.text in ("T", "F"):
            return key, SOFT_CONSTANTS[token.text]
        return key, contrast(node.value) if key.startswith("contr") else convert(node.value)

    tree = convert(root)
    if not columns:
        raise ModelError(f"{label!r} uses no column of the data.")
    return Expression(label, tuple(columns), tree)


def _with_ranges(tokens: list[Token]) -> list[Token]:
    """Python has no operator that binds as R's colon does, so 1:3 becomes one token."""
    found: list[Token] = []
    for token in tokens:
        found.append(token)
        if [x.kind for x in found[-3::2]] == ["number"] * 2 and found[-2].is_operator(":"):
            first, found = found[-3].text, found[:-3]
            if (
                len(found) > 1
                and found[-1].is_operator("-")
                and found[-2].is_operator("(", ",", "=")
            ):
                first = found.pop().text + first
            found.append(token._replace(kind="range", text=f"{first}:{token.text}"))
    return found


def _leaf(token: Token) -> Any:
    if token.kind == "range":
        first, last = map(float, token.text.split(":"))
        if not abs(last - first) < _MOST_IN_RANGE:
            raise ModelError(f"the range {token.text} is longer than {_MOST_IN_RANGE:,}.")
        return Call("seq", (first, last))
    if token.kind == "constant":
        return SOFT_CONSTANTS[token.text]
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
    plain = name.removeprefix("np.").removeprefix("numpy.").removeprefix("math.")
    if plain not in functions.FUNCTIONS:
        listed = [known for known in functions.FUNCTIONS if not known.startswith("<")]
        raise ModelError(f"{name!r} is not a function of formulas. {suggestion(plain, listed)}")
    return plain
