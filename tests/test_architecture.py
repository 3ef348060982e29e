"""What docs/architecture.md says of the package holds."""

import ast
import importlib
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pytest
from problems import plain

import nabc_jax as nabc

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
ORDER = re.findall(r"^\| `nabc_jax/(\w+)/`", PAGE, re.MULTILINE)
SOURCES = sorted((ROOT / "nabc_jax").rglob("*.py"))


def imports(path):
    """All that a module imports when it runs, late imports included."""
    package, nodes = ".".join(path.relative_to(ROOT).parts[:-1]), [ast.parse(path.read_bytes())]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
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
    assert ("samplers", "runs") in edges
    assert not {(own, other) for own, other in edges if rank.get(other, 99) < rank.get(own, 99)}


def test_no_two_files_import_each_other():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in SOURCES}
    edges = {(own, x if x in paths else x.rpartition(".")[0]) for own, path in paths.items() for x in imports(path)}
    assert ("nabc_jax.inference.method", "nabc_jax.inference.rounds") in edges
    assert not {(own, other) for own, other in edges if own != other and (other, own) in edges}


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
