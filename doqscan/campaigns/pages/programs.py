"""Finds Selenium, Chromium and its driver, and says how to install the one that is missing."""

import base64
import os
import shutil
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from blocklists.errors import DoqscanError

_BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_DRIVER = "chromedriver"


class Missing(DoqscanError):
    def __init__(self, what: str, remedy: str) -> None:
        super().__init__(f"{what}: {remedy}")
        self.what, self.remedy = what, remedy


@dataclass(frozen=True)
class Programs:
    browser: str
    driver: str
    roots: tuple[str, ...] = ()  # certificates that the browser trusts beside its own, in base64
    ca_file: str | None = None  # that they are from


def find_programs(browser: str | None = None, ca_file: str | None = None) -> Programs:
    """Raises Missing."""
    find_selenium()
    found = find_browser(browser), find_driver(browser)
    return Programs(*found, _read_roots(ca_file), ca_file) if ca_file else Programs(*found)


def find_selenium() -> str:
    if find_spec("selenium") is None:
        raise Missing("page loads need the extra 'web'", "in doqscan's checkout, run pip install '.[web]'")
    return "the extra 'web' is installed"


def find_browser(given: str | None = None) -> str:
    if found := next(filter(None, map(shutil.which, [given] if given else _BROWSERS)), None):
        return os.path.abspath(found)
    what = f"--browser {given} is no program" if given else "page loads need Chromium"
    raise Missing(what, "on Debian, run sudo apt install chromium")


def find_driver(browser: str | None = None) -> str:
    """A driver beside the given browser comes first, since their versions must match."""
    folders = [str(Path(find_browser(browser)).parent)] if browser else []
    if found := shutil.which(_DRIVER, path=os.pathsep.join([*folders, *os.get_exec_path()])):
        return os.path.abspath(found)
    raise Missing("page loads need chromedriver", "on Debian, run sudo apt install chromium-driver")


def _read_roots(ca_file: str) -> tuple[str, ...]:
    # `doctor` and `--help` should not wait for these.
    from cryptography.hazmat.primitives.serialization import Encoding

    from verifier.certificates.chain import read_pem

    return tuple(
        base64.b64encode(root.to_cryptography().public_bytes(Encoding.DER)).decode()
        for root in read_pem(ca_file)
    )
