"""How the fixed effects behave over many simulated data sets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlmm_jax.design import arguments
from mlmm_jax.results import labels


def _truth(truth: Any, names: list[tuple[str, str]]) -> np.ndarray:
    if isinstance(truth, pd.Series) and not isinstance(truth.index, pd.RangeIndex):
        truth = truth.to_dict()
    if not isinstance(truth, Mapping):
        return arguments.finite_vector(truth, "truth", len(names), "one for each fixed effect")
    values = np.full(len(names), np.nan)
    for key, value in truth.items():
        values[labels.find_fixed(names, key)] = value
    return values


def summary(
    names: list[tuple[str, str]],
    estimates: np.ndarray,
    errors: np.ndarray,
    reach: np.ndarray,
    truth: Any,
) -> pd.DataFrame:
    """From (fits, effects) arrays. `reach` is half of each interval's width."""
    beta = pd.DataFrame(estimates)
    table = {"fits": beta.count(), "mean": beta.mean(), "sd": beta.std()}
    table["mean_std_error"] = pd.DataFrame(errors).mean()
    measures = {"power": (beta.abs() > reach).where(~np.isnan(reach))}
    if truth is not None:
        table["truth"] = known = _truth(truth, names)
        miss = beta - known
        covered = (miss.abs() <= reach).astype(float).where(miss.notna() & ~np.isnan(reach))
        measures = {"bias": miss, "mse": miss**2, "coverage": covered, **measures}
    for name, values in measures.items():
        values = values.astype(float).where(beta.notna())
        table[name] = values.mean()
        table[f"{name}_mc_error"] = values.sem(ddof=int(name in ("bias", "mse")))
    return pd.DataFrame(table).set_axis(labels.pair_index(names))
