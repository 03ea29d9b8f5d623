"""Multivariate linear mixed-effects models in JAX. The names in `__all__` are the public ones."""

from mlmm_jax import datasets
from mlmm_jax._cache import enable_cache
from mlmm_jax._compare import compare
from mlmm_jax._errors import ConvergenceWarning, DataWarning, ModelError
from mlmm_jax._fit import Fit
from mlmm_jax._fits import Fits
from mlmm_jax._functions import fit, fit_many, load
from mlmm_jax._model import Model
from mlmm_jax.files.read import read_table
from mlmm_jax.inference.estimate import Estimate

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Estimate",
    "Fit",
    "Fits",
    "Model",
    "ModelError",
    "compare",
    "datasets",
    "enable_cache",
    "fit",
    "fit_many",
    "load",
    "read_table",
]
