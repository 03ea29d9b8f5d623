"""Residuals taken row by row: a σ for each row, and a Markov correlation with the row before.

With u the values over their σ, the innovations (u - ρ u_before) / √(1 - ρ²) are independent over
time, so the cost is linear in a series' length.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from mlmm_jax.algebra import small
from mlmm_jax.arrays import Array, Facts, Rows, Structure
from mlmm_jax.likelihood.residual import serial, spread
from mlmm_jax.likelihood.residual.weighted import Weighted


class Chain(NamedTuple):
    """The rows in the order of series and time."""

    columns: Array  # (Q + p + d, n)
    earlier: Array | None  # the same, at each response's observed row before
    used: Array  # (d, n)
    before: Array | None  # (d, n) that row's place, or -1
    gaps: Array | None  # (d, n) the time since
    facts: Facts
    subgroup: Array  # (n,)


def gather(structure: Structure, rows: Rows, columns: Array, used: Array) -> Chain:
    assert rows.detail
    order, places = jnp.asarray(rows.detail.order), jnp.arange(len(rows.y))
    facts = Facts(*(jnp.asarray(each)[order] for each in rows.detail.facts))
    real = places < rows.layout.filled[0]
    columns, used = small.pick(columns, order) * real, small.pick(used, order) & real
    subgroup = jnp.asarray(rows.layout.row_bin)[order]
    if not structure.serial:
        return Chain(columns, None, used, None, None, facts, subgroup)
    latest = lax.cummax(jnp.where(used, places, -1), axis=1)
    before = jnp.pad(latest[:, :-1], [(0, 0), (1, 0)], constant_values=-1)
    before = jnp.where(used & (facts.series[before] == facts.series), before, -1)
    gaps = jnp.where(before < 0, 1.0, facts.time[:, 0] - facts.time[before, 0])
    earlier = jnp.take_along_axis(columns, before[structure.owner], axis=1)
    return Chain(columns, earlier, used, before, gaps, facts, subgroup)


def weigh(
    structure: Structure, chain: Chain, residual: Array, subgroups: int, weights: Array | None
) -> Weighted:
    owner, size, facts = structure.owner, structure.random_size, chain.facts
    logs = spread.log_spread(structure, residual, facts.stratum, facts.variance).T
    columns = chain.columns
    if chain.before is not None and chain.gaps is not None:
        found = serial.at_gaps(structure, residual, chain.gaps.T, facts.level).T
        correlation = jnp.where(chain.before < 0, 0.0, found)
        pull = correlation
        if structure.strata > 1 or structure.variance_terms:
            pull *= jnp.exp(logs - jnp.take_along_axis(logs, chain.before, axis=1))
        columns -= pull[owner] * chain.earlier
        logs += jnp.log1p(-(correlation**2)) / 2
    columns *= jnp.exp(-logs)[owner]
    multiplier = 1.0 if weights is None else weights[chain.subgroup]
    by_row, xy = 2 * (logs * chain.used).sum(0), columns[size:]

    if structure.correlated:
        identity = small.identity(structure.responses)
        across = jnp.moveaxis(spread.across_responses(structure, residual), 0, -1)
        across = jnp.where(
            chain.used[:, None] & chain.used, small.pick(across, facts.level), identity
        )
        precision, more = small.solve(across, jnp.broadcast_to(identity, across.shape))
        by_row += more
        products = columns[:, None] * columns[:size] * precision[owner[:, None], owner[:size]]
        totals = sum(
            (owner[size:, None] == at) * ((xy * multiplier) @ (xy * each[owner[size:]]).T)
            for at, each in enumerate(precision)
        )
    else:
        same = owner[:, None] == owner
        products = columns[:, None] * columns[:size] * same[:, :size, None]
        totals = (xy * multiplier) @ xy.T * same[size:, size:]
    return Weighted(
        small.add_up(products, chain.subgroup, subgroups),
        jnp.asarray(totals),
        (by_row * multiplier).sum(),
    )
