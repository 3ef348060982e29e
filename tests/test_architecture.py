"""What docs/architecture.md says of the package holds."""

import ast
import importlib
import re
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import plain

import nabc_jax as nabc
from nabc_jax.estimators.rows import kinds
from nabc_jax.sequential.learners import rows as row_learner
from nabc_jax.summaries import learned

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
ORDER = re.findall(r"^\| `nabc_jax/(\w+)/`", PAGE, re.MULTILINE)
SOURCES = sorted((ROOT / "nabc_jax").rglob("*.py"))
CORE = ("estimators", "sequential", "posterior", "checks", "inference")
CORE_SOURCES = [path for path in SOURCES if path.relative_to(ROOT).parts[1] in CORE]
MOST_FILES = 13  # side by side in one folder of the core


def imports(path, annotations=False):
    """All that a module imports when it runs, late or early; and, if asked, what only its annotations need."""
    package, nodes = ".".join(path.relative_to(ROOT).parts[:-1]), [ast.parse(path.read_bytes())]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif annotations or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            nodes += ast.iter_child_nodes(node)


def test_imports_point_down_the_table_of_folders():
    assert {path.relative_to(ROOT).parts[1] for path in SOURCES if path.parent.name != "nabc_jax"} == set(ORDER)
    rank = {name: place for place, name in enumerate(["__main__", "cli", "api", "random", *ORDER[1:]])}
    edges = {
        (path.relative_to(ROOT).parts[1].removesuffix(".py"), name.split(".")[1])
        for path in SOURCES
        for name in imports(path)
        if name.startswith("nabc_jax.")
    }
    assert ("abc", "runs") in edges
    assert not {(own, other) for own, other in edges if rank.get(other, 99) < rank.get(own, 99)}


def test_no_files_import_each_other_in_a_pair_or_in_a_longer_cycle():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in SOURCES}
    graph = {
        own: {x if x in paths else x.rpartition(".")[0] for x in imports(path, True)} - {own}
        for own, path in paths.items()
        if path.name != "__init__.py"
    }
    assert "nabc_jax.sequential.conclusion" in graph["nabc_jax.sequential.loop"]
    TopologicalSorter(graph).prepare()  # which raises an error that names the cycle


def test_no_folder_of_the_core_is_a_flat_heap():
    files = Counter(path.parent.relative_to(ROOT) for path in CORE_SOURCES if path.name != "__init__.py")
    assert {folder.parts[1] for folder in files} == set(CORE)
    assert not {folder: count for folder, count in files.items() if count > MOST_FILES}


def test_the_core_names_its_types():
    """A user's arbitrary object has an alias in `user_types.py`, so the core never needs `Any`."""

    def uses_any(path):
        nodes = ast.walk(ast.parse(path.read_bytes()))
        return any(getattr(node, field, None) == "Any" for node in nodes for field in ("id", "attr", "name"))

    assert uses_any(ROOT / "nabc_jax" / "user_types.py")
    assert not [path.relative_to(ROOT) for path in CORE_SOURCES if uses_any(path)]


@pytest.mark.slow
def test_a_kind_of_rows_is_added_in_two_files(monkeypatch):
    """Each row of a Markov chain sees the one before, without which the sign of the slope could not be told."""
    markov = kinds.Kind(lambda past: [kinds.shifted(past.scores, 1)], "the row before it")
    monkeypatch.setitem(kinds.KINDS, "markov", markov)
    monkeypatch.setattr(learned, "_KINDS", (*learned._KINDS, "markov"))
    monkeypatch.setattr(row_learner, "_FINAL", replace(row_learner._FINAL, steps=500))  # only to save time

    def simulate(key, theta):
        def step(last, noise):
            value = theta["slope"] * last + noise
            return value, value

        return jax.lax.scan(step, 0.0, jax.random.normal(key, (37,)))[1]

    chain = np.asarray(simulate(jax.random.key(0), {"slope": -0.4}))
    problem = nabc.Problem({"slope": dist.Uniform(-0.9, 0.9)}, simulate, chain, nabc.Learned("markov"))
    result = nabc.indirect(0, problem, simulations=1000)
    assert "given the parameters and the row before it" in " ".join(result.summary().split())

    slopes = np.linspace(-0.9, 0.9, 1001)
    weights = np.exp(-0.5 * np.sum((chain[1:] - slopes[:, None] * chain[:-1]) ** 2, axis=1))
    mean = np.average(slopes, weights=weights)
    sd = np.sqrt(np.average((slopes - mean) ** 2, weights=weights))
    assert result.samples["slope"].mean() == pytest.approx(mean, abs=0.3 * sd)
    assert result.samples["slope"].std() == pytest.approx(sd, rel=0.2)


def test_unstable_parts_of_jax_stay_in_their_folder():
    unstable = re.compile(
        r"jax\.(_src|extend|interpreters|experimental\.xla_metadata)|nabc_jax\.numerics\.unstable\.\w+\."
    )
    users = {path.parent.name for path in SOURCES for name in imports(path) if unstable.match(name)}
    assert users == {"unstable"}


WITHOUT = """
import sys
sys.path[:0] = sys.argv[2:]
import jax, jax.extend.random, jax.experimental.xla_metadata as hints, numpy as np, numpyro
del jax.extend.random.define_prng_impl, hints.set_xla_metadata
import problems
from nabc_jax.numerics.unstable import in_one_kernel
assert in_one_kernel(lambda x: x + 1, np.float32(1)) == 2
problems.SAMPLERS["rejection"](0, problems.plain(), draws=200).save(sys.argv[1])
assert not {"nabc_jax.numerics.unstable.threefry", "nabc_jax.numerics.unstable.one_kernel"} & set(sys.modules)
"""


@pytest.mark.slow
def test_without_them_plain_jax_gives_the_same_draws(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT, tmp_path / "run.nc", *sys.path], check=True, timeout=200)
    quick = nabc.rejection(0, plain(), draws=200)
    np.testing.assert_array_equal(nabc.load(tmp_path / "run.nc").samples["scale"], quick.samples["scale"])


@pytest.mark.parametrize(
    ("module", "name"), [("result", "Result"), ("problem", "Problem"), ("equivalence.standard", "StandardABC")]
)
def test_moved_modules_keep_their_old_names(module, name):
    assert getattr(importlib.import_module(f"nabc_jax.{module}"), name) is getattr(nabc, name)


def test_the_new_sampler_is_short_and_resumes_on_an_executor(tmp_path, monkeypatch):
    (source,), page = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), {"__name__": "builtins"}
    assert source.count("\n") < 60
    monkeypatch.chdir(tmp_path)
    exec(source, page)
    run, method, whole = page["Run"], page["Nearest"](tries=3000, draws=100), page["result"]
    assert "Fitted by nearest" in whole.summary() and nabc.diagnose(whole).ok
    scale = whole.samples["scale"]
    assert abs(scale.mean() - page["waits"].mean()) < scale.std()
    with pytest.warns(nabc.NabcWarning, match="max_simulations"):
        assert run(0, page["problem"], max_simulations=1000, checkpoint="cut.npz").drive(method).simulations == 1000
    with ThreadPoolExecutor(2) as pool:
        resumed = run(0, page["problem"], checkpoint="cut.npz", executor=pool).drive(method)
    np.testing.assert_array_equal(resumed.samples["scale"], scale)
