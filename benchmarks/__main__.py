"""Runs all benchmarks, or those whose names start with an argument, each in its own network namespace."""

import os
import subprocess
import sys
from pathlib import Path

_SEALED = """
import importlib, sys
from doqscan.lab.network.namespace import seal
if not seal():
    sys.exit("the benchmarks need a network namespace, and this system forbids one")
importlib.import_module("benchmarks." + sys.argv.pop(1)).main()
"""


def main() -> None:
    modules = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    names = [module.stem for module in modules if "\ndef main(" in module.read_text()]
    chosen = [name for name in names if name.startswith(tuple(sys.argv[1:]) or "")]
    if not chosen:
        sys.exit(f"choose from: {', '.join(names)}")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DOQSCAN_")}
    environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    failed = []
    for name in chosen:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-c", _SEALED, name], env=environment).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"could not be measured: {', '.join(failed)}")


main()
