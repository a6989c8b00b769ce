"""Lets a process of our own start and end quickly."""

import gc
from importlib import import_module
from types import ModuleType


def import_for_good(name: str) -> ModuleType:
    """Imports what the process will run, and keeps the garbage collector off all that exists by then.

    It would go through those objects again and again, while importing and at exit, and free none.
    """
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
