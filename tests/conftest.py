import gc
import os
import tempfile

import jax
import jaxlib
import matplotlib
import pytest
from helpers import GROWTH, SLEEP

import mlmm_jax as mlmm

matplotlib.use("agg")

# The tests compile hundreds of programs and run most of them once, so machine code is left
# unoptimised. Set XLA_FLAGS, even to nothing, to test with the code that users get.
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jaxlib.__version__.startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
# Tracing makes millions of small objects, and each collection looks through all that are kept.
gc.set_threshold(200_000, 50, 100)


def pytest_configure(config):
    """The run's processes share one new store of programs, and leave the user's alone."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["MLMM_CACHE"] = folder.name


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def sleep():
    return mlmm.datasets.load("sleepstudy")


@pytest.fixture(scope="session")
def sleep_fit():
    return mlmm.fit(SLEEP, mlmm.datasets.load("sleepstudy"))


@pytest.fixture
def growth():
    return mlmm.datasets.growth(600, 50, seed=3)


@pytest.fixture(scope="session")
def growth_fit():
    return mlmm.fit(GROWTH, mlmm.datasets.growth(600, 50, seed=3))
