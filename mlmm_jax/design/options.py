"""The options that, with the formulas, state a model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mlmm_jax._errors import ModelError, check_choice, suggestion
from mlmm_jax.formula.terms import Formula, columns_of

RANDOM = ("correlated", "independent")
RESIDUAL = ("independent", "correlated")


class Options(NamedTuple):
    reml: bool = True
    random: str = "correlated"
    residual: str = "independent"
    residual_by: str | None = None
    weights: str | Mapping[str, str] | None = None

    def weights_of(self, response: str) -> str | None:
        return self.weights.get(response) if isinstance(self.weights, Mapping) else self.weights

    def columns(self, formulas: tuple[Formula, ...]) -> list[str]:
        """Every column of the data that the model reads."""
        weights = [self.weights_of(formula.name) for formula in formulas]
        used = [name for formula in formulas for name in formula.columns()]
        return list(dict.fromkeys([*used, *filter(None, [*weights, self.residual_by])]))

    def label_columns(self, formulas: tuple[Formula, ...]) -> list[str]:
        """The columns that hold labels, however much they look like numbers."""
        groups = columns_of(bar.group for formula in formulas for bar in formula.bars)
        return [*groups, *filter(None, [self.residual_by])]


def check_options(formulas: tuple[Formula, ...], options: Options) -> Options:
    """The options as plain values of our own, or an error."""
    reml, random, residual, residual_by, weights = options
    check_choice("reml", reml, (True, False))
    check_choice("random", random, RANDOM)
    check_choice("residual", residual, RESIDUAL)
    if residual_by is not None and not isinstance(residual_by, str):
        raise ModelError("residual_by must be the name of a column.")
    names = [formula.name for formula in formulas]
    columns: list[Any] = [weights]
    if isinstance(weights, Mapping):
        weights, columns = dict(weights), list(weights.values())
        for name in set(weights).difference(names):
            raise ModelError(f"weights names no response {name!r}. {suggestion(str(name), names)}")
    if not all(column is None or isinstance(column, str) for column in columns):
        raise ModelError("weights must be a column's name, numbers, or a dict of them by response.")
    return Options(bool(reml), random, residual, residual_by, weights)
