"""Imports, side effects, and the examples in the docs."""

import ast
import doctest
import importlib
import re
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import GROWTH, ROOT, compilations, run_python
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mlmm_jax as mlmm
from mlmm_jax.datasets import _simulated
from mlmm_jax.runtime import programs

# A module may import its own layer and those before it.
LAYERS = [
    "_errors",
    "_runtime",
    "_cache",
    "datasets",
    "design",
    "likelihood",
    "optimize",
    "inference",
    "results",
    "files",
    "_fitting",
    "report",
    "_fit",
    "_fits",
    "_model",
    "_functions",
    "_compare",
    "__init__",
    "_command",
    "__main__",
]
FORBIDDEN = dict.fromkeys(["likelihood", "optimize", "inference"], ("pandas", "formulaic")) | {
    "design": ("jax",)
}
SOURCES = sorted((ROOT / "mlmm_jax").rglob("*.py"))


def imported(node):
    """The modules that running this code imports, at once or on use."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def test_imports_run_one_way():
    against = set()
    for path in SOURCES:
        layer = path.relative_to(ROOT / "mlmm_jax").parts[0].removesuffix(".py")
        for name in imported(ast.parse(path.read_text())):
            package, target, *rest = [*name.split("."), "__init__"]
            assert package not in FORBIDDEN.get(layer, ()), (path, name)
            if package == "mlmm_jax" and LAYERS.index(target) > LAYERS.index(layer):
                against.add((layer, target))
            if (package, target) == ("mlmm_jax", "design") and "pandas" in FORBIDDEN.get(layer, ()):
                assert rest[0] == "arrays", (path, name)
    assert not against


def test_import_is_light_and_changes_nothing():
    script = """
import sys, jax, mlmm_jax
from jax._src import xla_bridge
heavy = {"optax", "matplotlib", "scipy.stats", "formulaic", "dask", "tqdm"} & set(sys.modules)
print(heavy, jax.config.jax_enable_x64, xla_bridge.backends_are_initialized())
"""
    assert run_python("-c", script).stdout.strip() == "set() False False"


def test_64_bits_are_ours_to_scope_and_the_users_to_enable(sleep_fit):
    model = sleep_fit.model
    assert model.deviance(sleep_fit.params) == pytest.approx(sleep_fit.deviance, abs=1e-9)
    assert jax.numpy.ones(1).dtype == np.float32
    with pytest.raises(mlmm.ModelError, match=r'jax.config.update\("jax_enable_x64", True\)'):
        jax.grad(model.deviance)(sleep_fit.params)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mappings")
def test_old_programs_are_released_when_mappings_run_short(monkeypatch):
    def growth(sizes):
        before = Path("/proc/self/maps").read_bytes().count(b"\n")
        for size in sizes:
            assert total(2, np.ones(size)) == 2 * size
        return Path("/proc/self/maps").read_bytes().count(b"\n") - before

    total = programs.program(lambda scale, values: (scale * values).sum())
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(programs, "_short_of_mappings", lambda: False)
    growth([2])
    kept = growth(range(3, 43))
    monkeypatch.setattr(programs, "_short_of_mappings", lambda: True)
    assert growth(range(43, 83)) < -kept / 2 < 0
    with compilations() as seen:
        growth(range(76, 83))
    assert not seen


def test_a_cache_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(PermissionError, match="Other users"):
        mlmm.enable_cache(tmp_path)


def test_simulated_data_has_its_stated_parameters():
    table = (fit := mlmm.fit(GROWTH, mlmm.datasets.growth(15000, 1000, 1))).coefficients("normal")
    assert (abs(table.estimate - _simulated.GROWTH_BETA.ravel()) < 3.5 * table.std_error).all()
    assert_allclose(fit.sigma, [5.8, 7.6], rtol=0.02)
    assert_allclose(np.diag(fit.random_covariance["id"])[1::2], [36, 1.37], rtol=0.15)
    malaria = mlmm.datasets.malaria(1)
    assert malaria.equals(mlmm.datasets.malaria(1)) and malaria.attrs["synthetic"]
    assert (malaria.id.nunique(), malaria.filter(like="conc.").shape) == (620, (3720, 8))


def test_docstring_examples(tmp_path):
    tried = 0
    for path in SOURCES:
        if ">>>" in path.read_text():
            module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            result = doctest.testmod(module, globs={"mlmm": mlmm, "path": tmp_path / "file"})
            assert not result.failed
            tried += result.attempted
    assert tried > 20


PAGES = [
    x for x in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in x.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    try:
        exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    finally:
        jax.config.update("jax_enable_x64", False)
        pyplot.close("all")
    fits = [value for value in names.values() if isinstance(value, mlmm.Fit)]
    assert fits and all(fit.converged for fit in fits)


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    members = [x for each in (mlmm.Model, mlmm.Fit, mlmm.Fits) for x in vars(each) if x[0] != "_"]
    assert [x for x in [*mlmm.__all__, *members] if not re.search(rf"[`.]{x}\b", page)] == []
