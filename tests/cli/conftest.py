import json
from typing import NamedTuple

import pytest


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))

    def assert_refused(self, cause):
        assert (self.status, self.out) == (2, "")
        assert "Traceback" not in self.err
        last = self.err.splitlines()[-1]
        assert last.startswith("Error: ")
        assert cause in last


@pytest.fixture
def nabc(capfd, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder."""
    from nabc_jax.cli.main import main

    monkeypatch.chdir(tmp_path)
    return lambda line, *more: Outcome(main([*line.split(), *map(str, more)]), *capfd.readouterr())
