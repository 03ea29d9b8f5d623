"""All that the numerical code sees: a hashable `Structure`, and `Rows` of padded arrays.

Sizes: d responses, p fixed columns, Q random columns over all factors, n rows. Every axis that
depends on the amount of data may be padded with zeros without changing any result.

Glossary
--------
factor, group
    A grouping factor, and one of its levels. *Level* is kept for the labels of other columns.
subgroup
    The rows that share their group in every factor. With nested factors, an innermost group.
stratum
    The rows that share a residual σ for each response.
pattern
    A stratum and, with correlated residuals, a set of observed responses.
bin
    A subgroup's rows in one pattern: the finest sums that are kept.
block
    Random columns that may correlate.
owner
    The response that a column belongs to.
stage
    One factor's turn in the elimination, from the innermost.
link
    In a crossed model, a group of the first factor that meets an effect of another.
whitened
    Columns made orthonormal. `Scales` lead back to the user's.
relative
    In units of each response's first σ. The relative residual parameters are all but those σs.
xy
    The columns [X y].
linear and Cholesky coordinates
    Steps from a `Point`: added to the random covariance, or to its Cholesky factor.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Arrays are JAX's inside a program, and NumPy's on the way in and out.
Array = jax.Array | np.ndarray

# Below this share of its length, what is left of a response is rounding error.
EXACT_FIT = 1e-13


def is_jax(value: Any) -> bool:
    return isinstance(value, jax.Array)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` inside a trace, and else NumPy, which needs no compiling."""
    return jnp if is_traced(trees) else np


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
    reml: bool  # whether REML's terms are worked out; `Rows.restricted` says if they count
    crossed: bool = False
    approximate: bool = False  # crossed and large: step with average information
    widened: bool = False  # some fixed columns are padding, with a zero in `fixed_transform`

    @property
    def random_size(self) -> int:
        return len(self.random_owner)

    @property
    def fixed_size(self) -> int:
        return len(self.fixed_owner)

    @property
    def largest_block(self) -> int:
        """The most effects, or residuals, whose covariances are estimated together."""
        return max([self.responses, *(stop - start for start, stop in self.blocks)])

    @cached_property
    def without_fixed(self) -> "Structure":
        """For programs that read only the covariances, and so serve every fixed part."""
        return replace(self, fixed_owner=(), reml=False, crossed=False, approximate=False)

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
    def relative_size(self) -> int:
        """Residual parameters beyond one σ per response."""
        count = self.responses
        return count * (self.strata - 1) + self.correlated * count * (count - 1) // 2

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return len(self.entries[0]) + self.responses + self.relative_size


class Links(NamedTuple):
    """Where the first factor meets the others. A link is one group and one dense effect."""

    link: np.ndarray  # (Q - first factor's size, subgroups); link 0 is kept empty for padding
    group: np.ndarray  # (links,) the first factor's group
    column: np.ndarray  # (links,) the random column, counted from the second factor's first
    level: np.ndarray  # (links,) the other factor's group
    pairs: np.ndarray | None  # (pieces, 2, length) links of one group; None if most exist


class Layout(NamedTuple):
    """How rows add up into bins, subgroups and groups."""

    row_bin: np.ndarray  # (n,)
    bin_subgroup: np.ndarray  # (bins,)
    bin_pattern: np.ndarray  # (bins,)
    pattern_stratum: np.ndarray  # (patterns,)
    membership: tuple[np.ndarray, ...]  # per factor, (subgroups,)
    present: tuple[np.ndarray, ...]  # per factor, (groups,): 1 for a real group
    parent: tuple[np.ndarray, ...]  # when nested, per inner factor, (groups,)
    links: Links | None  # when crossed
    filled: np.ndarray  # (1 + factors,): the rows, then each factor's groups, before the padding

    @property
    def row_subgroup(self) -> np.ndarray:
        return self.bin_subgroup[self.row_bin]


class Rows(NamedTuple):
    """The data of one model."""

    columns: np.ndarray  # (Q + p, n) whitened [Z X], zero where the column's response is unused
    y: np.ndarray  # (n, d)
    offset: np.ndarray  # (n, d)
    weights: np.ndarray  # (n, d), zero where unused
    random_transform: np.ndarray  # (Q, Q): the whitened Z is the user's Z times this
    fixed_transform: np.ndarray  # (p, p), triangular
    layout: Layout
    restricted: np.float64  # 1 under REML, and else 0

    @property
    def weight_scale(self) -> np.ndarray:
        """Each response's mean weight."""
        return self.weights.sum(-2) / (self.weights != 0).sum(-2)
