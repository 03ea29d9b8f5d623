"""A fit as plain values, for JSON."""

from typing import Any

import numpy as np
import pandas as pd

from mlmm_jax.results.overview import Overview

_SCALARS = ("converged", "singular", "iterations", "nobs", "deviance", "loglik", "aic", "bic")


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def _rows(table: pd.DataFrame | pd.Series) -> list[dict[str, Any]]:
    return table.reset_index().to_dict("records")


def as_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    return _plain(table.to_dict("records"))


def as_plain(fit: Overview) -> dict[str, Any]:
    covariances = {
        name: {"effects": list(matrix.index), "matrix": matrix.to_numpy().tolist()}
        for name, matrix in fit.random_covariance.items()
    }
    record = {
        "formulas": [formula.text for formula in fit.design.formulas],
        **fit.design.options._asdict(),
        **{name: getattr(fit, name) for name in _SCALARS},
        "fixed_effects": _rows(fit.fixed_effects),
        "variance_components": _rows(fit.variance_components),
        "sigma": _rows(fit.sigma),
        "random_covariance": covariances,
        "residual_correlation": fit.residual_correlation.to_numpy().tolist(),
        "notes": fit.notes,
    }
    return _plain(record)
