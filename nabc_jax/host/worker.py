"""The program of a worker process: it reads calls from its parent, and answers each as soon as it ends."""

import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from traceback import format_exc
from typing import IO, Any

import cloudpickle

from ..errors import describe
from .calls import Failure, outcome_of
from .packing import unpacked


def send(stream: IO[bytes], message: bytes) -> None:
    """Write one message, after its length."""
    stream.write(len(message).to_bytes(8, "little") + message)
    stream.flush()


def listen(stream: IO[bytes], deliver: Callable[[bytes | None], Any]) -> None:
    """Deliver each whole message, and then None once the other end has gone."""
    with stream:
        while len(head := stream.read(8)) == 8:
            if len(message := stream.read(count := int.from_bytes(head, "little"))) < count:
                break
            deliver(message)
    deliver(None)


def _end() -> None:
    """End at once, with any program that the simulator has started."""
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def serve() -> None:
    """The first message is the simulator, and each later one a list of calls. It ends with its parent."""
    orders, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the simulator prints must not pass for an answer
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=listen, args=(orders, lambda m: _end() if m is None else inbox.put(m)), daemon=True).start()
    try:
        function = unpacked(inbox.get())
    except (Exception, SystemExit) as error:
        return send(answers, pickle.dumps(describe(error)))
    send(answers, pickle.dumps(None))
    while True:
        for call in pickle.loads(inbox.get()):
            outcome = outcome_of(function, call)
            try:
                message = cloudpickle.dumps(outcome)
            except Exception as error:
                message = pickle.dumps(
                    Failure(call.theta, f"data that cannot be sent: {describe(error)}", format_exc())
                )
            sys.stdout.flush()
            send(answers, message)
