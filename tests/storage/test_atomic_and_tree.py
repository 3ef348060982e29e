import json
import os
from collections import namedtuple
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from made_up import assert_same

from nabc_jax import InputError
from nabc_jax.storage.atomic import atomic_path, require_writable
from nabc_jax.storage.tree import pack, unpack


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(require_writable(path)) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_permissions_and_links_are_as_for_a_plain_write(tmp_path):
    plain, new, link = (tmp_path / name for name in ("plain", "n" * 250, "link"))
    plain.touch()
    with atomic_path(new):
        pass
    assert new.stat().st_mode == plain.stat().st_mode
    plain.chmod(0o600)
    link.symlink_to(plain)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), plain.read_text(), plain.stat().st_mode & 0o777) == (True, "new", 0o600)


@pytest.mark.parametrize(
    ("name", "cause"), [("no/a", "does not exist"), (".", "folder"), ("pipe", "regular"), ("n" * 300, "long")]
)
def test_paths_that_cannot_be_written(tmp_path, name, cause):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=cause):
        require_writable(tmp_path / name)


def round_trip(tree):
    manifest, arrays = pack(tree)
    return unpack(json.loads(json.dumps(manifest, allow_nan=False)), arrays)


shapes = hnp.array_shapes(min_dims=0, min_side=0, max_side=3)
arrays = hnp.arrays(st.sampled_from(["?", "i1", "u8", "f2", "f8", "c8"]), shapes)
leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | arrays
keys = st.text() | st.integers()


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.recursive(leaves, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(keys, x), max_leaves=8))
def test_any_tree_comes_back(tree):
    assert_same(round_trip(tree), tree)


def test_other_pytrees_come_back_plain():
    @jax.tree_util.register_dataclass
    @dataclass
    class Box:
        inner: tuple

    box = Box(namedtuple("Pair", "a b")(jnp.ones(2, jnp.bfloat16), None))
    assert_same(round_trip(box), {"inner": (np.ones(2, jnp.bfloat16), None)})
    with pytest.raises(InputError, match="cannot be saved"):
        pack({"f": print})
    with pytest.raises(InputError, match="damaged"):
        unpack({"array": 3}, [])
