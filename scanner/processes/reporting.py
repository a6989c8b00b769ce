"""Runs a function in a fresh interpreter that reports to its parent and does not outlive it.

Unlike multiprocessing, this never imports the caller's main script, so that needs no `__main__` guard.
"""

import logging
import os
import pickle
import queue
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

from blocklists.errors import DoqscanError
from scanner.errors import ScanError

Tell = Callable[[object], None]

_TERMINAL_SIGNALS = {signal.SIGINT, signal.SIGTERM}  # they reach the whole group; the parent decides
_END = object()


class Child:
    """Calls `function(tell, *arguments)` there. Whatever it tells comes out of `messages`."""

    def __init__(self, function: Callable[..., None], *arguments: Any, descriptors: Sequence[int]) -> None:
        job = pickle.dumps((os.getpid(), function, arguments))
        environment = {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
        }
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _TERMINAL_SIGNALS)  # the child inherits it
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, function.__name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=descriptors,
                env=os.environ | environment,
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self.finished = False
        self._inbox: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._converse, args=(job,), daemon=True)
        self._thread.start()

    def messages(self) -> Iterator[object]:
        """Those that have arrived. Raises the child's error, if it failed."""
        for _ in range(self._inbox.qsize()):
            message = self._inbox.get()
            if message is None or isinstance(message, DoqscanError):
                self.finished = True
                if message:
                    raise message
            else:
                yield message

    def kill(self) -> None:
        self._process.kill()
        self._thread.join()

    def _converse(self, job: bytes) -> None:
        assert self._process.stdin and self._process.stdout
        message: object = _END
        with suppress(OSError), self._process, suppress(OSError, EOFError, pickle.UnpicklingError):
            self._process.stdin.write(job)
            self._process.stdin.flush()
            del job
            while message is not None and not isinstance(message, DoqscanError):
                self._inbox.put(message := pickle.load(self._process.stdout))
            return
        status = self._process.wait()
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        self._inbox.put(ScanError(f"a process of the scan {how}"))


def _serve() -> None:
    for number in _TERMINAL_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _TERMINAL_SIGNALS)
    logging.disable()  # the parent's gate says the same as ours
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        parent, function, arguments = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        os._exit(1)
    outbox: queue.SimpleQueue[object] = queue.SimpleQueue()
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    writer = threading.Thread(target=_write, args=(outbox, pipe), daemon=True)
    writer.start()
    try:
        function(outbox.put, *arguments)
        outbox.put(None)
    except DoqscanError as error:
        outbox.put(error)
    except OSError as error:
        outbox.put(ScanError(f"the scan failed: {error}"))
    outbox.put(_END)
    writer.join()
    os._exit(0)


def _write(outbox: "queue.SimpleQueue[object]", pipe: IO[bytes]) -> None:
    """From a thread, so that a parent that is slow to read holds nothing up."""
    with suppress(BrokenPipeError):
        while (message := outbox.get()) is not _END:
            pickle.dump(message, pipe)
            pipe.flush()


def _die_with(parent: int) -> None:
    # The pipe closes at once, unless the parent has forked.
    while os.getppid() == parent and not select.select([0], [], [], 0.2)[0]:
        pass
    os._exit(1)


if __name__ == "__main__":
    _serve()
