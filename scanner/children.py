"""Starts and ends the child processes of the scanner and the verifier.

A child is a fresh interpreter. Unlike multiprocessing, this never imports the caller's main script, so that
needs no `__main__` guard.
"""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from blocklists.startup import import_for_good

# They reach the whole process group, and the parent decides what follows.
_TERMINAL_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


class ChildProcess:
    """Calls `serve` there with the other end of `channel`, which closes when the parent ends, even killed.

    `role` only shows in the list of processes.
    """

    def __init__(
        self, serve: Callable[[socket.socket], None], role: str, descriptors: Sequence[int] = ()
    ) -> None:
        environment = {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
        }
        self.channel, theirs = socket.socketpair()
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _TERMINAL_SIGNALS)  # the child inherits it
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, serve.__module__, serve.__name__, role],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                pass_fds=descriptors,
                env=os.environ | environment,
            )
        except OSError:
            self.channel.close()
            raise
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()
        self.pid = self._process.pid

    def end(self, patience: float = 0.0) -> str:
        """Kills it, unless it ends by itself within `patience` seconds. Says how it ended."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(patience)
        self._process.kill()
        status = self._process.wait()
        return f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"


def _main(module: str, function: str) -> None:
    for number in _TERMINAL_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _TERMINAL_SIGNALS)
    getattr(import_for_good(module), function)(socket.socket(fileno=os.dup(0)))


if __name__ == "__main__":
    _main(*sys.argv[1:3])
