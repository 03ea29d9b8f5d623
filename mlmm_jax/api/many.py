"""`Fits`: many fits of one model, as arrays with a leading axis."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, Generic, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from mlmm_jax._errors import ConvergenceWarning, ModelError, check_level, listing, warn
from mlmm_jax.api.fit import Fit, ModelType
from mlmm_jax.arrays import Array
from mlmm_jax.design import arguments
from mlmm_jax.design.parts import Design
from mlmm_jax.design.unseen import further
from mlmm_jax.inference.vector import to_params
from mlmm_jax.likelihood.scales import scales_of
from mlmm_jax.optimize import status
from mlmm_jax.optimize.solve import Optimum
from mlmm_jax.results import labels


class Part(NamedTuple, Generic[ModelType]):
    """The fits that have the same columns."""

    places: np.ndarray  # among all the data sets
    design: Design  # of any one of them, for the labels
    optima: Optimum  # stacked
    fixed_transform: np.ndarray  # (p, p), or one for each
    random_transform: np.ndarray
    model: Callable[[int], ModelType]  # by place in this part


def fits_on_one_design(
    model: ModelType, y: np.ndarray, optima: Optimum, optimizer: str
) -> "Fits[ModelType]":
    design = model._design
    transforms = design.rows.fixed_transform, design.rows.random_transform
    part = Part(
        np.arange(len(y)), design, optima, *transforms, lambda at: model._of(design.with_y(y[at]))
    )
    return Fits(len(y), [part], {}, optimizer)


class Fits(Generic[ModelType]):
    """Many fits, as `Model.fit_many` and `mlmm.fit_many` return them. ``fits[i]`` is a `Fit`.

    Attributes
    ----------
    beta, std_error, vcov, params, random_covariance, sigma, residual_correlation, deviance
        As on `Estimate`, with a leading axis. They are NaN where a data set has no result.
    status, converged, singular, iterations
        Likewise.
    reasons : list of str
        Why each fit failed; empty where it converged.

    Examples
    --------
    >>> fit = mlmm.fit("Reaction ~ Days + (Days | Subject)", mlmm.datasets.load("sleepstudy"))
    >>> fits = fit.model.fit_many(fit.simulate(20, seed=1))
    >>> fits.beta.shape, bool(fits.converged.all())
    ((20, 2), True)
    """

    def __init__(
        self, count: int, parts: list[Part], errors: dict[int, str], optimizer: str
    ) -> None:
        self._count, self._parts, self._optimizer = count, parts, optimizer
        self._labels = self._union(lambda design: design.fixed_labels)
        self.deviance = self._collect(lambda part: part.optima.deviance)
        codes = self._collect(lambda part: part.optima.status)
        self.status = np.nan_to_num(codes, nan=status.INVALID).astype(int)
        self.converged = self.status == status.CONVERGED
        self.singular = self._collect(lambda part: part.optima.singular) == 1
        iterations = self._collect(lambda part: part.optima.iterations)
        self.iterations = np.nan_to_num(iterations).astype(int)
        self.reasons = [
            errors.get(at, status.REASONS[code] if code else "")
            for at, code in enumerate(self.status)
        ]
        self.beta = self._estimates(
            lambda part: (part.fixed_transform @ part.optima.beta[..., None])[..., 0],
            lambda design: design.fixed_labels,
        )
        self.vcov = self._estimates(
            lambda part: part.fixed_transform @ part.optima.vcov @ part.fixed_transform.mT,
            lambda design: design.fixed_labels,
        )
        with np.errstate(invalid="ignore"):
            self.std_error = np.sqrt(np.diagonal(self.vcov, 0, 1, 2))
        self.sigma = self._estimates(
            lambda part: part.optima.covariances.sigma.reshape(len(part.places), -1),
            lambda design: list(labels.sigma_index(design)),
        )
        self.residual_correlation = self._estimates(
            lambda part: part.optima.covariances.residual_correlation, lambda design: design.names
        )
        self.residual_parameters = self._estimates(
            lambda part: part.optima.covariances.further, lambda design: list(further(design))
        )
        factors = parts[0].design.factors
        self.random_covariance = {x.name: self._covariance(at) for at, x in enumerate(factors)}
        if len(failed := np.flatnonzero(~self.converged)):
            warn(
                f"{len(failed)} of {count} fits failed: data sets {listing(failed)}. "
                f"For the first, {self.reasons[failed[0]].rstrip('.')}. See `reasons`.",
                ConvergenceWarning,
            )

    def _union(self, names: Callable[[Design], list[Any]]) -> list[Any]:
        return list(dict.fromkeys(name for part in self._parts for name in names(part.design)))

    def _collect(self, values: Callable[[Part], Array]) -> np.ndarray:
        whole = np.full(self._count, np.nan)
        for part in self._parts:
            whole[part.places] = values(part)
        return whole

    def _estimates(
        self, values: Callable[[Part], Array], names: Callable[[Design], list[Any]]
    ) -> np.ndarray:
        """Vectors or square matrices from all parts, lined up by name."""
        union, found = self._union(names), [values(part) for part in self._parts]
        axes = found[0].ndim - 1
        whole = np.full((self._count, *[len(union)] * axes), np.nan)
        for part, array in zip(self._parts, found, strict=True):
            own = np.array([union.index(name) for name in names(part.design)], dtype=int)
            whole[np.ix_(part.places, *[own] * axes)] = array
        whole[self.status == status.NOT_FINITE] = np.nan
        return whole

    def _covariance(self, at: int) -> np.ndarray:
        def values(part: Part) -> np.ndarray:
            places = part.design.factors[at].places
            return part.optima.covariances.random[:, places[:, None], places]

        return self._estimates(values, lambda design: design.factors[at].effects)

    @cached_property
    def params(self) -> np.ndarray:
        def values(part: Part) -> np.ndarray:
            count, optima = len(part.places), part.optima
            transforms = np.broadcast_to(part.random_transform, optima.point.basis.shape)
            both = (
                scales_of(part.design.rows, optima.weight_scale)._replace(transform=transforms),
                optima.point,
            )
            each = (jax.tree.map(lambda x, at=at: x[at], both) for at in range(count))
            return np.array([to_params(part.design.structure, *pair) for pair in each])

        return self._estimates(values, labels.param_names)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Fit]:
        return map(self.__getitem__, range(self._count))

    def __getitem__(self, index: int) -> Fit:
        index = range(self._count)[index.__index__()]
        for part in self._parts:
            for at in np.flatnonzero(part.places == index).tolist():
                optimum = jax.tree.map(lambda x, at=at: x[at], part.optima)
                return Fit(part.model(at), optimum, self._optimizer)
        raise ModelError(f"Data set {index} has no fit. {self.reasons[index]}")

    def __repr__(self) -> str:
        counts = f"{self.converged.sum()} converged, {self.singular.sum()} singular"
        return f"<Fits: {self._count} data sets, {counts}>"

    def to_frame(self) -> pd.DataFrame:
        """A row for each data set and fixed effect: its estimate, error and the fit's state."""
        width = len(self._labels)
        per_fit = {name: getattr(self, name) for name in ("deviance", "converged", "singular")}
        return pd.DataFrame(
            {
                "fit": np.repeat(np.arange(self._count), width),
                "response": [response for response, _ in self._labels] * self._count,
                "term": [term for _, term in self._labels] * self._count,
                "estimate": self.beta.ravel(),
                "std_error": self.std_error.ravel(),
                **{name: np.repeat(values, width) for name, values in per_fit.items()},
                "reason": np.repeat(self.reasons, width),
            }
        )

    def summary(self, truth: Any = None, level: float = 0.95) -> pd.DataFrame:
        """How each fixed effect behaves over the fits that converged.

        Parameters
        ----------
        truth
            The true fixed effects: a vector, or a Series or dict by (response, term). With it
            come bias, mse and coverage.
        level
            Coverage and power are those of normal intervals at this level.

        Returns
        -------
        pandas.DataFrame
            Each column ending in ``_mc_error`` is the Monte Carlo error of the one before it.
        """
        check_level(level)
        beta, error = pd.DataFrame(self.beta[self.converged]), self.std_error[self.converged]
        reach = ndtri((1 + level) / 2) * error
        table = {"fits": beta.count(), "mean": beta.mean(), "sd": beta.std()}
        table["mean_std_error"] = pd.DataFrame(error).mean()
        measures = {"power": beta.abs() > reach}
        if truth is not None:
            table["truth"] = known = self._truth(truth)
            miss = beta - known
            covered = (miss.abs() <= reach).astype(float).where(miss.notna())
            measures = {"bias": miss, "mse": miss**2, "coverage": covered, **measures}
        for name, values in measures.items():
            values = values.astype(float).where(beta.notna())
            table[name] = values.mean()
            table[f"{name}_mc_error"] = values.sem(ddof=int(name in ("bias", "mse")))
        return pd.DataFrame(table).set_axis(labels.pair_index(self._labels))

    def _truth(self, truth: Any) -> np.ndarray:
        if isinstance(truth, pd.Series) and not isinstance(truth.index, pd.RangeIndex):
            truth = truth.to_dict()
        if not isinstance(truth, Mapping):
            return arguments.finite_vector(
                truth, "truth", len(self._labels), "one for each fixed effect"
            )
        values = np.full(len(self._labels), np.nan)
        for key, value in truth.items():
            values[labels.find_fixed(self._labels, key)] = value
        return values
