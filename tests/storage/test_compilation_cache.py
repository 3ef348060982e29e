"""The cache of compiled programs, as a library's user turns it on."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import jax
import nabc_jax as nabc

hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
jax.numpy.ones(3) + 1  # JAX has compiled already, and found no cache
print(nabc.enable_compilation_cache())
print(jax.jit(lambda x: x * 7)(6), sum(hits))
"""


@pytest.mark.slow
def test_a_second_process_finds_what_the_first_compiled_and_a_users_own_cache_is_kept(tmp_path):
    def run(**variables):
        own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        environment = own | {"NABC_CACHE_DIR": str(tmp_path)} | variables
        done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
        return done.stdout.splitlines()

    assert [run(), run()] == [[str(tmp_path / "compiled"), "42 0"], [str(tmp_path / "compiled"), "42 1"]]
    assert run(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own")) == [str(tmp_path / "own"), "42 0"]
