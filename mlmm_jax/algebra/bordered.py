"""Symmetric matrices that are block diagonal but for a border. With no blocks, they are dense.

The blocks are eliminated one by one, which leaves a dense matrix of only the border's size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mlmm_jax.algebra import dense
from mlmm_jax.arrays import Array


class Sizes(NamedTuple):
    blocks: int  # B
    width: int  # m, of each block
    border: int  # b

    @property
    def inside(self) -> int:
        return self.blocks * self.width

    @property
    def total(self) -> int:
        return self.inside + self.border

    @property
    def stored(self) -> int:
        return self.inside * self.width + self.total * self.border

    def place(self, row: Array, column: Array) -> Array:
        """Where `Matrix.flat` has this entry, or its mirror image in the upper triangle."""
        row, column = jnp.minimum(row, column), jnp.maximum(row, column)
        beside = self.inside * (self.width - 1) + row * self.border + column
        return jnp.where(column < self.inside, row * self.width + column % self.width, beside)

    def parts(self, values: Array) -> tuple[Array, Array]:
        """(total, c) values as (B, m, c) for the blocks, and (b, c) for the border."""
        inside, border = jnp.split(values, [self.inside])
        return inside.reshape(self.blocks, self.width, values.shape[1]), border


def rows(stack: Array) -> Array:
    """(B, m, c) as (B m, c)."""
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


class Matrix(NamedTuple):
    blocks: Array  # (B, m, m)
    edge: Array  # (B, m, b)
    corner: Array  # (b, b)

    @classmethod
    def from_half(cls, sizes: Sizes, half: Array) -> "Matrix":
        """From the flat upper triangle, whose diagonal is halved."""
        count, width, border = sizes
        blocks, beside = jnp.split(half, [sizes.inside * width])
        blocks = blocks.reshape(count, width, width)
        edge, corner = sizes.parts(beside.reshape(sizes.total, border))
        return cls(blocks + blocks.mT, edge, corner + corner.T)

    @property
    def sizes(self) -> Sizes:
        return Sizes(*self.edge.shape)

    def flat(self) -> Array:
        return jnp.concatenate([part.ravel() for part in self])

    def times(self, values: Array) -> Array:
        inside, border = self.sizes.parts(values)
        top = self.blocks @ inside + self.edge @ border
        return jnp.concatenate([rows(top), rows(self.edge).T @ rows(inside) + self.corner @ border])

    def scaled(self, scale: Array) -> "Matrix":
        """diag(scale) on both sides."""
        inside, border = self.sizes.parts(scale[:, None])
        pairs = (inside, inside.mT), (inside, border.T), (border, border.T)
        return Matrix(*(x * left * right for x, (left, right) in zip(self, pairs, strict=True)))


class Factorization(NamedTuple):
    """Of I + f A f, as in `dense`."""

    blocks: dense.Factorization | None
    solved: Array  # (B, m, b): each block's system, solved for its edge
    corner: dense.Factorization


class Inverse(NamedTuple):
    """(I + f A f)⁻¹ = P + U Σ Uᵀ, where P has only blocks and U is the identity on the border."""

    blocks: Array  # (B, m, m): P
    lift: Array  # (B, m, b): the rest of U
    corner: Array  # (b, b): Σ

    def times(self, values: Array) -> Array:
        inside, border = Sizes(*self.lift.shape).parts(values)
        border = self.corner @ (rows(self.lift).T @ rows(inside) + border)
        return jnp.concatenate([rows(self.blocks @ inside + self.lift @ border), border])

    def selected(self) -> Matrix:
        """Its entries where A has any."""
        edge = self.lift @ self.corner
        return Matrix(self.blocks + edge @ self.lift.mT, edge, self.corner)

    def through(self, matrix: Matrix) -> tuple[Array, Array, Array]:
        """For a matrix T: the blocks of P T, the blocks' rows of T U, and Σ Uᵀ T U."""
        pushed = matrix.blocks @ self.lift + matrix.edge
        gathered = rows(self.lift).T @ rows(pushed + matrix.edge)
        border = self.corner @ (matrix.corner + (gathered + gathered.T) / 2)
        return self.blocks @ matrix.blocks, pushed, border

    def around(self, matrix: Matrix) -> Matrix:
        """The inverse on both sides of a matrix, where A has entries."""
        inside, pushed, border = self.through(matrix)
        corner, own = border @ self.corner, self.blocks @ pushed @ self.corner
        edge = own + self.lift @ corner
        half = (own + edge) @ self.lift.mT
        return Matrix(inside @ self.blocks + (half + half.mT) / 2, edge, corner)


def solve_system(
    products: Matrix, times: Callable[[Array, int], Array], variances: Array, right: Array
) -> tuple[Array, Array, Factorization]:
    """(I + AΓ)⁻¹ right and log |I + AΓ|, differentiable to any order.

    Γ has the value diag(`variances`), and is the same in each block. `times(values, start)` is Γ
    times the rows that begin at `start`.
    """
    sizes, corner = products.sizes, products.corner
    (inside, border), logs = sizes.parts(right), jnp.zeros(())

    def solve(
        products: Array, right: Array, start: int
    ) -> tuple[Array, Array, dense.Factorization]:
        matrix = jnp.eye(len(products)) + times(products, start).T
        factors = dense.factorize_system(products, variances[start : start + len(products)])
        return dense.solve(matrix, factors, right), dense.log_determinant(matrix, factors), factors

    solved, blocks = jnp.concatenate([products.edge, inside], axis=2), None
    if sizes.blocks:
        solved, logs, blocks = jax.vmap(solve, (0, 0, None))(products.blocks, solved, 0)
        passed = times(rows(products.edge), 0).T @ rows(solved)
        corner, border = corner - passed[:, : sizes.border], border - passed[:, sizes.border :]
    border, log, factors = solve(corner, border, sizes.inside)
    edge, inside = jnp.split(solved, [sizes.border], axis=2)
    solution = jnp.concatenate([rows(inside - edge @ times(border, sizes.inside)), border])
    return solution, logs.sum() + log, Factorization(blocks, edge, factors)


def invert(factorization: Factorization) -> Inverse:
    """Without derivatives."""
    blocks, solved, corner = factorization
    if blocks is None:
        return Inverse(solved @ solved.mT, solved, dense.middle_inverse(corner))
    lift = -blocks.scale[:, :, None] * solved * corner.scale
    return Inverse(jax.vmap(dense.middle_inverse)(blocks), lift, dense.middle_inverse(corner))
