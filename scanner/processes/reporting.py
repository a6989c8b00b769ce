"""Runs a function in a child process that reports to its parent and does not outlive it."""

import logging
import os
import pickle
import queue
import select
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

from blocklists.errors import DoqscanError
from scanner.children import ChildProcess
from scanner.errors import ScanError

Tell = Callable[[object], None]

_END = object()
_PATIENCE = 5.0  # for a child that has said its last word


class Child:
    """Calls `function(tell, *arguments)` there. Whatever it tells comes out of `messages`."""

    def __init__(self, function: Callable[..., None], *arguments: Any, descriptors: Sequence[int]) -> None:
        arrays: list[pickle.PickleBuffer] = []  # sent from where they lie: a hitlist is too long to copy
        job = pickle.dumps((os.getpid(), function, arguments), 5, buffer_callback=arrays.append)
        self._process = ChildProcess(_serve, function.__name__, descriptors)
        self.finished = False
        self._inbox: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._converse, args=(job, arrays), daemon=True)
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
        self._process.end()
        self._thread.join()

    def _converse(self, job: bytes, arrays: list[pickle.PickleBuffer]) -> None:
        message: object = _END
        with (
            self._process.channel as channel,
            channel.makefile("rb") as told,
            suppress(OSError, EOFError, pickle.UnpicklingError),
        ):
            with channel.makefile("wb") as telling:
                pickle.dump((job, arrays), telling, 5)
            while message is not None and not isinstance(message, DoqscanError):
                self._inbox.put(message := pickle.load(told))
        how = self._process.end(_PATIENCE)
        if message is not None and not isinstance(message, DoqscanError):
            self._inbox.put(ScanError(f"a process of the scan {how}"))


def _serve(channel: socket.socket) -> None:
    logging.disable()  # the parent's gate says the same as ours
    try:
        job, arrays = pickle.load(channel.makefile("rb"))
        parent, function, arguments = pickle.loads(job, buffers=arrays)
    except (OSError, EOFError, pickle.UnpicklingError):
        os._exit(1)
    outbox: queue.SimpleQueue[object] = queue.SimpleQueue()
    threading.Thread(target=_die_with, args=(parent, channel), daemon=True).start()
    writer = threading.Thread(target=_write, args=(outbox, channel.makefile("wb")), daemon=True)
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
    with suppress(ConnectionError):
        while (message := outbox.get()) is not _END:
            pickle.dump(message, pipe)
            pipe.flush()


def _die_with(parent: int, channel: socket.socket) -> None:
    # The channel closes at once, unless the parent has forked.
    while os.getppid() == parent and not select.select([channel], [], [], 0.2)[0]:
        pass
    os._exit(1)
