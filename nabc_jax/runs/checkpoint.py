"""A run's whole state in one file: an .npz archive of arrays with a JSON manifest. Nothing is pickled."""

import json
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..simulation import Backend
from ..simulation.host import HostBackend
from ..simulation.journal import Journal
from ..storage.atomic import atomic_path, require_writable
from ..storage.lock import InUse, locked
from ..storage.records import from_plain, to_plain
from ..storage.tree import pack, unpack
from .fingerprint import UNKNOWN, difference, fingerprint
from .method import Method, S, State

FORMAT = "nabc_jax checkpoint"
VERSION = 3
_LONGEST_GAP = 25.0  # seconds between writes, so that a killed run loses under 30
_WATCH = 1.0  # seconds between looks at whether a write is due, while no state comes


def _manifest(path: str | PathLike[str]) -> dict[str, Any]:
    with Path(path).expanduser().open("rb") as file, np.load(file, allow_pickle=False) as archive:
        head = json.loads(archive["manifest"].tobytes())
    if head["format"] != FORMAT:
        raise ValueError(head["format"])
    return head


def stored_identity(path: str | PathLike[str]) -> dict[str, Any] | None:
    """The sampler, key and settings of the run whose checkpoint this is, if it is one."""
    with suppress(Exception):
        return unpack(dict(_manifest(path)["tree"]["dict"])["identity"], [])
    return None


def stored_sampler(path: str | PathLike[str]) -> str | None:
    """The name of that sampler."""
    return (stored_identity(path) or {}).get("sampler")


def stored_version(path: str | PathLike[str]) -> int | None:
    """The format of this checkpoint, if it is one."""
    with suppress(Exception):
        return _manifest(path)["version"]
    return None


@contextmanager
def claimed(path: str | PathLike[str] | None) -> Iterator[None]:
    """Keep any other run from this checkpoint, if there is one. Under `jax.distributed`, process 0 does for all."""
    with ExitStack() as stack:
        if path is not None and jax.process_index() == 0:
            try:
                stack.enter_context(locked(require_writable(path)))
            except InUse:
                raise InputError(
                    f"Another run is using the checkpoint {path}, so give each run a path of its own, or wait for it."
                ) from None
        yield


class Checkpoint:
    """Writes after the first batch, then at growing gaps of up to 25 s, and whenever the run ends.

    Beside the state it keeps the `Journal` of a host simulator's calls.
    """

    def __init__(self, path: str | PathLike[str], backend: Backend, method: Method[Any], seed: list[int]) -> None:
        self.path = require_writable(path)
        self.backend, self.method, self.fingerprint = backend, method, fingerprint(backend)
        self._seed, self._acceptance = seed, backend.target.acceptance
        self.trouble: str | None = None  # why the last write failed, if it did
        self.doubt: str | None = None  # why the file may be another simulator's
        self._due, self._gap = 0.0, 0.1
        self._journal, self._writing = Journal(), threading.RLock()
        self._latest: Any = None
        self._written: tuple[Any, int] = None, 0  # the state, and the journal's count of changes

    @property
    def identity(self) -> dict[str, Any]:
        """What names the run."""
        return (
            {"sampler": self.method.name, "key": self._seed} | self.method.settings | {"acceptance": self._acceptance}
        )

    def _other_setting(self, stored: dict[str, Any]) -> str | None:
        self.method.settings |= {name: stored[name] for name in self.method.defaults if name in stored}
        for name, value in self.identity.items():
            if stored.get(name) != value and not (name in self.method.growing and stored.get(name, value) < value):
                return f"{name} ({stored.get(name)}, not {value})"
        return None

    def read(self, fresh: S) -> S:
        """The stored state, or `fresh` if there is no file. Refuses any file but this run's."""
        state = self._latest = from_plain(type(fresh), self._read()) if self.path.exists() else fresh
        self._written = state, 0
        if isinstance(self.backend, HostBackend):
            self.backend.journal = self._journal
        if jax.process_count() > 1:
            from jax.experimental.multihost_utils import process_allgather

            if np.ptp(process_allgather(np.int32(state.simulations % 2**31))):
                raise InputError(f"The processes see different files at {self.path}: put it on a shared disk.")
        return state

    def _read(self) -> dict[str, Any]:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                head = json.loads(archive["manifest"].tobytes())
                if head["format"] != FORMAT:
                    raise ValueError(head["format"])
                newer = head["version"] > VERSION
                stored = {} if newer else unpack(head["tree"], [archive[str(i)] for i in range(head["arrays"])])
        except Exception as error:
            raise InputError(
                f"{self.path} is not a whole nabc_jax checkpoint; it was left as it is, so give another path."
            ) from error
        if newer:
            raise InputError(f"{self.path} has checkpoint format {head['version']}: it needs a newer nabc_jax.")
        changed = self._other_setting(stored["identity"])
        changed = changed or difference(self.backend, stored["fingerprint"], self.fingerprint)
        if changed == UNKNOWN:
            self.doubt = (
                "The simulator does not repeat itself, so it could not be compared with the one that made the "
                f"checkpoint {self.path}. If it has changed since, these draws are wrong, so delete the file."
            )
        elif changed:
            raise InputError(
                f"{self.path} is the checkpoint of another problem or run, which differs in its {changed}; "
                "it was left as it is, so give another path."
            )
        self._journal.restore(stored.get("calls", []))
        return stored["state"] if head["version"] == VERSION else self.method.upgraded(head["version"], stored["state"])

    @contextmanager
    def kept_up(self) -> Iterator[None]:
        """Write when that is due even if no new state comes, as during slow calls or a long fit."""
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(_WATCH):
                self._write_if_due()

        (thread := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def write_if_due(self, state: State) -> None:
        """Take the run's new state, and write it unless the last write was recent."""
        with self._writing:
            self._latest = state
            self._journal.counted()
            self._write_if_due()

    def _write_if_due(self) -> None:
        """Writing takes at most about a twentieth of the time."""
        with self._writing:
            if (start := time.monotonic()) >= self._due and self._is_new(self._latest):
                self.write(self._latest)
                self._gap = min(1.3 * self._gap, _LONGEST_GAP)
                self._due = start + max(self._gap, 20 * (time.monotonic() - start))

    def _is_new(self, state: State) -> bool:
        changed = state is not self._written[0] or self._journal.changes != self._written[1]
        return changed and bool(state.simulations or self._journal)

    def write(self, state: State) -> None:
        """Replace the file atomically. Under `jax.distributed`, process 0 writes for all."""
        if not self._is_new(state) or jax.process_index() != 0:
            return
        changes, parts = self._journal.changes, {"state": to_plain(state), "calls": self._journal.stored()}
        tree, arrays = pack({"identity": self.identity, "fingerprint": self.fingerprint} | parts)
        head = json.dumps({"format": FORMAT, "version": VERSION, "arrays": len(arrays), "tree": tree})
        members: dict[str, Any] = {str(i): array for i, array in enumerate(arrays)}
        try:
            with atomic_path(self.path) as temporary, temporary.open("wb") as file:
                np.savez(file, manifest=np.frombuffer(head.encode(), np.uint8), **members)
        except (OSError, InputError) as error:  # the run goes on, and tries again
            cause = (getattr(error, "strerror", None) or str(error).rpartition(": ")[2]).rstrip(".").lower()
            if self.trouble is None:
                print(f"Cannot write the checkpoint {self.path} ({cause}); the run goes on.", file=sys.stderr)
            self.trouble = (
                f"The checkpoint {self.path} could not be written ({cause}), so it does not hold this run's last "
                "simulations. The result is whole: save it to another disk."
            )
        else:
            self._written, self.trouble = (state, changes), None
