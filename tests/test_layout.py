"""What a newcomer sees of the source, and what programs written against the release import."""

import ast
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("blocklists", "scanner", "verifier", "doqscan")
FOLDERS = sorted({path.parent for name in PACKAGES for path in (ROOT / name).rglob("*.py")})

# What the user docs of a release show: api.md, checking.md and scanning.md.
RELEASED = {
    "doqscan": "AddressSet DoqscanError Endpoint Failure GateSettings InputError Plan Record Responder "
    "ScanSettings Stage Status VerifySettings plan read_list scan verify "
    "Load MeasureSettings PageSettings Sample SavedTargets load_pages measure plan_campaign "
    "InventoryFrames ResolverRow open_inventory",
    "blocklists.gate": "Gate",
    "scanner.canaries": "Canaries",
    "scanner.errors": "PathLost",
    "scanner.scan": "Scan",
    "verifier.conformance.examine": "examine",
    "verifier.conformance.findings": "CheckSettings",
    "verifier.settings": "VerifySettings",
    "verifier.target": "Target",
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
