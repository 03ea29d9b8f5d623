"""What the numerical code receives: a hashable `Structure`, and `Rows` of padded arrays.

Sizes: d responses, p fixed columns, Q random columns over all factors, n rows. A *unit* is a
distinct combination of groups. A *cell* is a residual stratum and, with correlated residuals, a
pattern of missing responses. A *record* is a unit's rows in one cell. Every axis that depends on
the amount of data may be padded with zeros without changing any result.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

# Below this share of its length, what is left of a response is rounding error.
EXACT_FIT = 1e-13


@dataclass(frozen=True)
class Structure:
    """Everything that shapes a compiled program, apart from the arrays' sizes."""

    responses: int
    random_owner: tuple[int, ...]  # each random column's response, by factor and then by block
    fixed_owner: tuple[int, ...]
    factor_sizes: tuple[int, ...]  # random columns per factor, in the order of elimination
    blocks: tuple[tuple[int, int], ...]  # ranges of random columns, in formula order
    strata: int
    correlated: bool
    reml: bool
    crossed: bool = False
    approximate: bool = False  # crossed and large: step with average information

    @property
    def random_size(self) -> int:
        return len(self.random_owner)

    @property
    def fixed_size(self) -> int:
        return len(self.fixed_owner)

    @cached_property
    def factors(self) -> tuple[slice, ...]:
        return tuple(slice(*ends) for ends in pairwise(accumulate(self.factor_sizes, initial=0)))

    @cached_property
    def owner(self) -> np.ndarray:
        """The response of each column of [Z X y]."""
        return np.array([*self.random_owner, *self.fixed_owner, *range(self.responses)])

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and column of each free entry in the lower triangle of the random covariance."""
        pairs = [
            (row, column)
            for start, stop in self.blocks
            for row in range(start, stop)
            for column in range(start, row + 1)
        ]
        rows, columns = np.array(pairs).T
        return rows, columns

    @property
    def shape_size(self) -> int:
        """Residual parameters beyond one σ per response."""
        count = self.responses
        return count * (self.strata - 1) + self.correlated * count * (count - 1) // 2

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return len(self.entries[0]) + self.responses + self.shape_size


class Links(NamedTuple):
    """Where the first factor meets the others. A link is one group and one dense effect."""

    link: np.ndarray  # (Q - first factor's size, units); link 0 is kept empty for padding
    group: np.ndarray  # (links,) the first factor's group
    column: np.ndarray  # (links,) the random column, counted from the second factor's first
    level: np.ndarray  # (links,) the other factor's group
    pairs: np.ndarray | None  # (pieces, 2, length) links of one group; None if most exist


class Layout(NamedTuple):
    """How rows add up into records, units and groups."""

    record: np.ndarray  # (n,)
    record_unit: np.ndarray  # (records,)
    record_cell: np.ndarray  # (records,)
    cell_stratum: np.ndarray  # (cells,)
    unit_group: tuple[np.ndarray, ...]  # per factor, (units,)
    present: tuple[np.ndarray, ...]  # per factor, (groups,): 1 for a real group
    parent: tuple[np.ndarray, ...]  # when nested, per inner factor, (groups,)
    links: Links | None  # when crossed
    filled: np.ndarray  # (1 + factors,): the rows, then each factor's groups, before the padding

    @property
    def row_unit(self) -> np.ndarray:
        return self.record_unit[self.record]


class Rows(NamedTuple):
    """The data of one model."""

    columns: np.ndarray  # (Q + p, n) whitened [Z X], zero where the column's response is unused
    y: np.ndarray  # (n, d)
    offset: np.ndarray  # (n, d)
    weights: np.ndarray  # (n, d), zero where unused
    random_transform: np.ndarray  # (Q, Q): the whitened Z is the user's Z times this
    fixed_transform: np.ndarray  # (p, p), triangular
    layout: Layout

    @property
    def weight_scale(self) -> np.ndarray:
        """Each response's mean weight."""
        return self.weights.sum(0) / (self.weights != 0).sum(0)
