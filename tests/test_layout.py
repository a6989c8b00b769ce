"""What a newcomer sees of the source, and what programs written against the release import."""

import ast
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("blocklists", "scanner", "verifier", "doqscan")
FOLDERS = sorted({path.parent for name in PACKAGES for path in (ROOT / name).rglob("*.py")})

# Each module that a released manual mentions, with names that it had.
RELEASED = {
    "doqscan": "AddressSet DoqscanError Endpoint Failure GateSettings InputError Plan Record Responder "
    "ScanSettings Stage Status VerifySettings plan read_list scan verify "
    "InventoryReader ResolverRow open_inventory",
    "blocklists.gate": "Gate",
    "blocklists.reserved": "RESERVED",
    "scanner.dispatch": "dispatch Traffic",
    "scanner.order": "ORDER_VERSION Order Endpoints",
    "scanner.quic": "DOQ_ALPNS DOQ_PORTS",
    "scanner.scan": "Scan",
    "scanner.probes.kinds": "PROBES",
    "scanner.processes.dispatch": "dispatch Traffic",
    "scanner.targets.order": "ORDER_VERSION Order Endpoints",
    "verifier.clients": "CLIENTS Client",
    "verifier.clients.link": "Link",
    "verifier.record": "OTHER_PROTOCOLS Record",
    "blocklists.formats.recognition": "FORMATS",
    "doqscan.cli.main": "SECTIONS",
    "doqscan.formats.upstreams": "",
    "doqscan.inventory.reading.export": "CLIENT_FORMATS",
    "doqscan.inventory.database": "open_inventory Inventory",
    "doqscan.jobs.checkpoint": "Checkpoint FORMAT_VERSION",
    "doqscan.jobs.job": "Job FORMAT",
    "doqscan.lab.hosts": "Host",
    "doqscan.report.page": "SECTIONS write_report",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_still_import(module):
    imported = import_module(module)
    assert [name for name in RELEASED[module].split() if not hasattr(imported, name)] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_has_the_names_that_it_exports(package):
    module = import_module(package)
    assert [getattr(module, name).__name__ for name in module.__all__] == module.__all__
    assert not hasattr(module, "misspelt")


def test_every_folder_is_installed_and_says_what_it_holds():
    installed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    names = {".".join(folder.relative_to(ROOT).parts) for folder in FOLDERS}
    assert set(installed) == names | {"doqscan.ops", "doqscan.sql"}
    assert [
        each for each in FOLDERS if not ast.get_docstring(ast.parse((each / "__init__.py").read_text()))
    ] == []
