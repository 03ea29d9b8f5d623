"""A fit as plain values, for JSON."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mlmm_jax.report.summary import notes

if TYPE_CHECKING:
    from mlmm_jax.api.fit import Fit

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


def as_plain(fit: "Fit", df: str) -> dict[str, Any]:
    covariances = {
        name: {"effects": list(matrix.index), "matrix": matrix.to_numpy().tolist()}
        for name, matrix in fit.random_covariance.items()
    }
    record = {
        "formulas": fit.model.formulas,
        **fit._design.options._asdict(),
        **{name: getattr(fit, name) for name in _SCALARS},
        "fixed_effects": _rows(fit.coefficients(df)),
        "variance_components": _rows(fit.variance_components),
        "sigma": _rows(fit.sigma),
        "random_covariance": covariances,
        "residual_correlation": fit.residual_correlation.to_numpy().tolist(),
        "notes": notes(fit),
    }
    return _plain(record)
