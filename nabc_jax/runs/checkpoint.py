"""A run's whole state in one archive, with the `identity` of the run and the `fingerprint` of its problem.

The member `manifest` is JSON, with the `format` "nabc_jax checkpoint", the `version`, the number of `arrays`, and a
`tree` in the notation of `storage/tree.py`. The members 0, 1, ... are the arrays. The tree holds:

- `identity`: the method, the key, the acceptance rule, and the arguments that decide the draws;
- `fingerprint`: hashes of the data, the summaries and calibrations, and what the prior and the simulator give at a few
  fixed keys;
- `state`: all that the run needs to go on, with the name of its `phase`;
- `calls`: a host simulator's finished calls that the state does not count yet.

Formats 1 to 3 hold what the summaries made of the data, and are compared by that. They become format 4 at the next
write.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Generic

import jax
import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from ..problem.problem import Problem
from ..problem.simulators.table import Stored
from ..problem.targets.target import Target
from ..simulation import Backend, backend_for
from ..simulation.host import HostBackend
from ..simulation.journal import Journal
from ..storage.archive import CHECKPOINT, CHECKPOINT_VERSION, Header, read_archive, read_header, write_archive
from ..storage.atomic import PathLike, require_writable
from ..storage.lock import InUse, locked
from ..storage.records import from_plain, to_plain
from .fingerprint import UNKNOWN, Fingerprint, Probe, fingerprint, probes, problem_difference, simulator_difference
from .method import Method, S

_FIRST_GAP = 0.1  # seconds between the first two writes
_GAP_GROWTH = 1.3
_LONGEST_GAP = 25.0  # seconds between writes, so that a killed run loses under 30
_GAP_PER_WRITE = 20  # times as long as a write took, so that writing takes at most about a twentieth of the time
_WATCH = 1.0  # seconds between looks at whether a write is due, while no state comes

Identity = dict[str, PyTree]
"""What names a run: its sampler, its key and its settings."""


def stored_version(path: PathLike) -> int | None:
    """The format of the checkpoint at this path, or None if there is none."""
    header = read_header(path)
    return header.version if header is not None and header.format == CHECKPOINT else None


def _stored_entry(path: PathLike, entry: str) -> PyTree | None:
    if stored_version(path) is not None:
        with suppress(Exception):  # NumPy and zipfile raise many kinds for a damaged file
            return read_archive(path, entry)
    return None


def stored_identity(path: PathLike) -> Identity | None:
    """The sampler, key and settings of the run whose checkpoint is at this path, or None if there is none."""
    return _stored_entry(path, "identity")


def stored_sampler(path: PathLike) -> str | None:
    """The name of the sampler whose checkpoint is at this path, or None if there is none."""
    return (stored_identity(path) or {}).get("sampler")


def is_checkpoint_of(path: PathLike, problem: Problem, target: Target) -> bool:
    """Whether the file is a checkpoint of this target of the problem, as far as can be told with no simulation.

    The data, the prior, the summaries, the tests' settings, any `Table`, and the form in which simulations are kept
    must all agree. The sampler, its key and its settings are not compared. A missing, damaged or newer file is none.
    """
    version = stored_version(path)
    if version is None or version > CHECKPOINT_VERSION:
        return False
    stored = _stored_entry(path, "fingerprint")
    if stored is None or problem_difference(stored, version, problem, target):
        return False
    if not isinstance(target.simulator, Stored):
        return True
    table = backend_for(target)
    return simulator_difference(stored, version, probes(table), table) is None


@contextmanager
def claimed(path: PathLike | None) -> Iterator[None]:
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


class Checkpoint(Generic[S]):
    """The file of one run. Call `verify`, then `read`, and then write states as they come.

    It writes after the first batch, then at growing gaps of up to 25 s, and whenever the run ends. Beside the state it
    keeps the `Journal` of a host simulator's calls.
    """

    def __init__(self, path: PathLike, problem: Problem, backend: Backend, method: Method[S], seed: list[int]) -> None:
        self.path = require_writable(path)
        self.problem = problem
        self.backend = backend
        self.method = method
        self.trouble: str | None = None  # why the last write failed, if it did
        self.doubt: str | None = None  # why the file may be another simulator's
        self._seed = seed
        self._stored_state: PyTree | None = None  # from `verify` until `read`
        self._fingerprint: Fingerprint | None = None  # from `read` on
        self._journal = Journal()
        self._writing = threading.RLock()
        self._due = 0.0
        self._gap = _FIRST_GAP
        self._latest: S | None = None
        self._written: S | None = None
        self._written_changes = 0  # the journal's count of them, at the last write

    @property
    def identity(self) -> Identity:
        """The sampler, key and settings of this run."""
        acceptance = self.backend.target.acceptance
        return {"sampler": self.method.name, "key": self._seed} | self.method.settings | {"acceptance": acceptance}

    @cached_property
    def _probes(self) -> list[Probe | None]:
        return probes(self.backend)

    def _other_setting(self, stored: Identity) -> str | None:
        self.method.settings |= {name: stored[name] for name in self.method.defaults if name in stored}
        for name, value in self.identity.items():
            has_grown = name in self.method.growing and stored.get(name, value) < value
            if stored.get(name) != value and not has_grown:
                return f"{name} ({stored.get(name)}, not {value})"
        dropped = (name for name in self.method.optional if name in stored and name not in self.identity)
        return next((f"{name} ({stored[name]}, not None)" for name in dropped), None)

    def _contents(self) -> tuple[int, PyTree]:
        """The file's format and its tree."""
        not_whole = f"{self.path} is not a whole nabc_jax checkpoint; it was left as it is, so give another path."
        version = stored_version(self.path)
        if version is None:
            raise InputError(not_whole)
        if version > CHECKPOINT_VERSION:
            raise InputError(f"{self.path} has checkpoint format {version}: it needs a newer nabc_jax.")
        try:
            return version, read_archive(self.path)
        except Exception as error:
            raise InputError(not_whole) from error

    def verify(self) -> None:
        """Open the file, if there is one, and refuse it unless it is this run's. The simulator is tried last."""
        if not self.path.exists():
            return
        version, stored = self._contents()
        changed = (
            problem_difference(stored["fingerprint"], version, self.problem, self.backend.target)
            if self._same_method(stored["identity"])
            else None
        )
        changed = (
            changed
            or self._other_setting(stored["identity"])
            or simulator_difference(stored["fingerprint"], version, self._probes, self.backend)
        )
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
        is_current = version == CHECKPOINT_VERSION
        self._stored_state = stored["state"] if is_current else self.method.upgraded(version, stored["state"])

    def _same_method(self, stored: Identity) -> bool:
        """Whether the sampler and its acceptance rule are the same. If not, they are why a fingerprint differs."""
        return all(stored.get(name) == self.identity[name] for name in ("sampler", "acceptance"))

    def read(self, fresh: S) -> S:
        """The state that `verify` found, or `fresh` if there was no file."""
        self._fingerprint = fingerprint(self.problem, self.backend.target, self._probes)
        state = fresh if self._stored_state is None else from_plain(type(fresh), self._stored_state)
        self._stored_state = None
        self._latest = self._written = state
        if isinstance(self.backend, HostBackend):
            self.backend.journal = self._journal
        if jax.process_count() > 1:
            from jax.experimental.multihost_utils import process_allgather

            if np.ptp(process_allgather(np.int32(state.simulations % 2**31))):
                raise InputError(f"The processes see different files at {self.path}: put it on a shared disk.")
        return state

    @contextmanager
    def kept_up(self) -> Iterator[None]:
        """Write when that is due even if no new state comes, as during slow calls or a long fit."""
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(_WATCH):
                self._write_if_due()

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def write_if_due(self, state: S) -> None:
        """Take the run's new state, and write it unless the last write was recent."""
        with self._writing:
            self._latest = state
            self._journal.counted()
            self._write_if_due()

    def _write_if_due(self) -> None:
        with self._writing:
            start = time.monotonic()
            if start >= self._due and self._latest is not None and self._is_new(self._latest):
                self.write(self._latest)
                self._gap = min(_GAP_GROWTH * self._gap, _LONGEST_GAP)
                self._due = start + max(self._gap, _GAP_PER_WRITE * (time.monotonic() - start))

    def _is_new(self, state: S) -> bool:
        changed = state is not self._written or self._journal.changes != self._written_changes
        return changed and bool(state.simulations or self._journal)

    def write(self, state: S) -> None:
        """Replace the file atomically. Under `jax.distributed`, process 0 writes for all."""
        if not self._is_new(state) or jax.process_index() != 0:
            return
        changes = self._journal.changes
        tree = {
            "identity": self.identity,
            "fingerprint": self._fingerprint,
            "state": to_plain(state),
            "calls": self._journal.stored(),
        }
        try:
            write_archive(self.path, Header(CHECKPOINT, CHECKPOINT_VERSION), tree)
        except (OSError, InputError) as error:  # the run goes on, and tries again
            cause = (getattr(error, "strerror", None) or str(error).rpartition(": ")[2]).rstrip(".").lower()
            if self.trouble is None:
                print(f"Cannot write the checkpoint {self.path} ({cause}); the run goes on.", file=sys.stderr)
            self.trouble = (
                f"The checkpoint {self.path} could not be written ({cause}), so it does not hold this run's last "
                "simulations. The result is whole: save it to another disk."
            )
        else:
            self._written = state
            self._written_changes = changes
            self.trouble = None
