"""Runs `doqscan` in a fork of an interpreter that has imported it already, which spares each call that time.

It is still a process of its own, with real pipes, its own environment and an exit status.
"""

import atexit
import multiprocessing
import os
import pkgutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from unittest import mock

from doqscan.cli import commands
from doqscan.cli.main import main

_CONTEXT = multiprocessing.get_context("forkserver")
# None of these starts a thread or reads the routes, as pyarrow and scapy do.
_CONTEXT.set_forkserver_preload(
    [
        *(module.name for module in pkgutil.walk_packages(commands.__path__, f"{commands.__name__}.")),
        *("doqscan.cli.main", "doqscan.report.page", "verifier.verify", "pytest", __name__),
    ]
)


def run_forked(command, *, input, env, cwd, timeout):
    """What `subprocess.run` gives with `capture_output` and `text`."""
    (stdin, typed), (printed, stdout), (logged, stderr) = (_CONTEXT.Pipe(duplex=False) for _ in range(3))
    child = _CONTEXT.Process(target=_be_the_command, args=(command, env, cwd, stdin, stdout, stderr))
    # The first start imports numpy, before `main` could rule out its threads.
    with stdin, stdout, stderr, mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):
        child.start()
    with typed, printed, logged, ThreadPoolExecutor(3) as threads:
        threads.submit(_type, typed, input)
        outputs = threads.map(_read, (printed, logged))
        try:
            child.join(timeout)
            if child.exitcode is None:
                raise subprocess.TimeoutExpired(command, timeout)
        finally:
            child.kill()
        return subprocess.CompletedProcess(command, child.exitcode, *outputs)


def _type(pipe, text):
    with pipe, suppress(BrokenPipeError), open(pipe.fileno(), "w", closefd=False) as stream:
        stream.write(text)


def _read(pipe):
    with open(pipe.fileno(), closefd=False) as stream:
        return stream.read()


def _be_the_command(command, env, cwd, *pipes):
    for number, pipe in enumerate(pipes):
        with pipe:
            os.dup2(pipe.fileno(), number)
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    sys.argv = command
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    try:
        main()
    finally:
        atexit._run_exitfuncs()
