"""What the forks of tests/forking.py find imported. Nothing here may start a thread or read the network."""

import os
from importlib import import_module

import click

from doqscan.cli.main import cli

os.environ["OPENBLAS_NUM_THREADS"] = "1"
for name in cli.list_commands(context := click.Context(cli)):
    cli.get_command(context, name)
for module in ("pytest", "tests.forking", "doqscan.report.page", "matplotlib.backends.backend_svg"):
    import_module(module)
