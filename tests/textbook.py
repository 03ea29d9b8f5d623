"""Random small models, and their Gaussian likelihood written densely, sharing no product code."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.linalg import block_diag

import mlmm_jax as mlmm

FACTORS = {"one": "a", "nested": "ab", "deep": "abc", "crossed": "ae", "mixed": "aeb"}
FACTORS |= {"schools": "afg"}


def correlation_root(sizes, values):
    """The documented map: plane rotations, each response's own columns from last to first."""
    starts = np.cumsum([0, *sizes])
    root, taken = np.eye(starts[-1]).tolist(), 0
    for start, size in zip(starts, sizes, strict=False):
        for own in reversed(range(size)):
            for earlier in range(start):
                z = values[taken + own * start + earlier]
                for row in root[start : start + size]:
                    left, right = row[earlier], row[start + own]
                    row[earlier] = left / jnp.cosh(z) + right * jnp.tanh(z)
                    row[start + own] = right / jnp.cosh(z) - left * jnp.tanh(z)
        taken += size * start
    return jnp.array(root, dtype=float)


class Case:
    def __init__(self, seed, layout="one", count=2, rows=70, groups=12, spread=1.0, **options):
        rng = np.random.default_rng(seed)
        self.count, self.options = count, {"reml": True, **options}
        a = rng.permutation(np.arange(rows) % groups)
        frame = {
            "a": a,
            "b": a % (groups // 2),
            "c": a % (groups // 4),
            "e": rng.integers(groups // 2, size=rows),
        }
        frame |= {
            "x": rng.normal(1, 2, rows),
            "t": rng.normal(size=rows),
            "o": rng.normal(size=rows),
        }
        frame |= {"w": rng.uniform(0.5, 4, rows), "s": rng.choice(["f", "m"], rows)}
        # Pupils `a` have teachers `f` of their own school `g`, but for a few who move.
        frame["g"] = (a + (np.arange(rows) % 25 == 0)) % max(groups // 8, 1)
        frame["f"] = 4 * frame["g"] + frame["e"] % 4
        # terms[factor][response] lists the random columns; a response need not use every factor.
        self.terms = {}
        for at, factor in enumerate(FACTORS[layout]):
            users = [k for k in range(count) if at == 0 or k != at % (count + 1) or count == 1]
            self.terms[factor] = {k: ["1", "t"][: 1 + (k + at + seed) % 2] for k in users}
        self.fixed = [["1", "x", "t"][: 2 + k % 2] for k in range(count)]
        self.formulas, common = [], rng.normal(size=rows)
        for k in range(count):
            y = 3 + k + frame["x"] + (1 + k) * (rng.normal(size=rows) + 0.5 * common)
            bars = []
            for factor, terms in self.terms.items():
                for column in terms.get(k, []):
                    y += (
                        spread
                        * (1 + k)
                        * rng.normal(size=groups)[frame[factor]]
                        * frame.get(column, 1)
                    )
                bars += [f"({' + '.join(terms[k])} | {factor})"] if k in terms else []
            frame[f"y{k}"] = np.where(rng.random(rows) < 0.15, np.nan, y)
            self.formulas.append(
                f"y{k} ~ {' + '.join(self.fixed[k] + bars)}" + " + offset(o)" * (k == 0)
            )
        self.frame = pd.DataFrame(frame)
        self.y = self.frame[[f"y{k}" for k in range(count)]].to_numpy()
        self.rng = rng

    @cached_property
    def model(self):
        return mlmm.Model(self.formulas, self.frame, **self.options)

    @cached_property
    def fit(self):
        return self.model.fit()

    def covariances(self, params):
        """Γ by factor, σ as (responses, strata), and the residual correlation."""
        apart = self.options.get("random") == "independent"
        strata, taken = 1 + ("residual_by" in self.options), 0

        def take(count):
            nonlocal taken
            taken += count
            return params[taken - count : taken]

        triangles, roots = {}, {}
        for factor, terms in self.terms.items():
            triangles[factor] = []
            for size in map(len, terms.values()):
                lower = (
                    jnp.zeros((size, size))
                    .at[np.tril_indices(size)]
                    .set(take(size * (size + 1) // 2))
                )
                triangles[factor].append(jnp.tril(lower, -1) + jnp.diag(jnp.exp(jnp.diag(lower))))
        for factor, terms in self.terms.items():
            sizes = list(map(len, terms.values()))
            pairs = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2
            roots[factor] = correlation_root(sizes, np.zeros(pairs) if apart else take(pairs))
        sigma = jnp.exp(take(self.count * strata)).reshape(self.count, strata)
        pairs = self.count * (self.count - 1) // 2
        correlated = self.options.get("residual") == "correlated"
        residual = correlation_root(
            [1] * self.count, take(pairs) if correlated else np.zeros(pairs)
        )
        assert taken == len(params)
        gammas = {}
        for factor, terms in self.terms.items():
            scaled = [sigma[k, 0] * each for k, each in zip(terms, triangles[factor], strict=True)]
            root = block_diag(*scaled) @ roots[factor]
            gammas[factor] = root @ root.T
        return gammas, sigma, residual @ residual.T

    def stacked(self, frame, rows, responses):
        """X, the offset, and Z for each factor, for the given cells."""

        def columns(terms):
            values = frame.assign(**{"1": 1.0})
            each = [values[x].to_numpy()[rows] * (responses == k) for k, xs in terms for x in xs]
            return np.column_stack(each)

        z = {factor: columns(terms.items()) for factor, terms in self.terms.items()}
        return columns(enumerate(self.fixed)), frame.o.to_numpy()[rows] * (responses == 0), z

    def parts(self, covariances, frame, rows, responses):
        """The random effects' and the residuals' shares of V."""
        gammas, sigma, correlation = covariances
        z = self.stacked(frame, rows, responses)[2]
        random = 0
        for factor, gamma in gammas.items():
            group = frame[factor].to_numpy()[rows]
            random += (z[factor] @ gamma @ z[factor].T) * (group[:, None] == group)
        level = (frame.s.to_numpy()[rows] == "m") * ("residual_by" in self.options)
        weights = frame.w.to_numpy()[rows] if "weights" in self.options else 1
        spread = sigma[responses, 1 * level] / np.sqrt(weights)
        same_row = rows[:, None] == rows
        return random, correlation[responses[:, None], responses] * spread * spread[
            :, None
        ] * same_row

    def solve(self, params):
        """The deviance, β and its covariance."""
        rows, responses = np.nonzero(~np.isnan(self.y))
        x, offset, _ = self.stacked(self.frame, rows, responses)
        v = sum(self.parts(self.covariances(params), self.frame, rows, responses))
        y, root = self.y[rows, responses] - offset, jnp.linalg.cholesky(v)
        half = jnp.linalg.inv(root)
        information = (half @ x).T @ (half @ x)
        beta = jnp.linalg.solve(information, (half @ x).T @ (half @ y))
        value = 2 * jnp.log(jnp.diag(root)).sum() + ((half @ (y - x @ beta)) ** 2).sum()
        value += len(y) * np.log(2 * np.pi)
        if self.options["reml"]:
            value += jnp.linalg.slogdet(information / (2 * np.pi))[1]
        return value, beta, jnp.linalg.inv(information)

    def deviance(self, params):
        return self.solve(params)[0]


def derivatives(function, at):
    """The value, gradient and Hessian by plain autodiff, one direction at a time."""

    def all_three(at):
        (value, gradient), linear = jax.linearize(jax.value_and_grad(function), at)
        return value, gradient, jax.lax.map(lambda way: linear(way)[1], np.eye(len(at)))

    return jax.jit(all_three)(at)


EVERYTHING = {"residual": "correlated", "residual_by": "s", "weights": "w"}
