"""The switches and preferences that keep Chromium to our listener, and to the addresses that it gives out."""

import os
import string
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from blocklists.errors import InputError
from doqscan.campaigns.pages import listener
from doqscan.campaigns.pages.settings import LOCAL_DOMAINS
from verifier.text import is_hostname

HOSTS_FILE = Path("/etc/hosts")
MAX_HOSTS_BYTES = 50_000  # one argument of a program has 128 KiB at most
_NOWHERE = "nowhere.doqscan.invalid"
# What the browser would fetch for itself on behalf of a page, or in the page's own context.
_FEATURES_OFF = (
    "AutofillServerCommunication",
    "DialMediaRouteProvider",
    "MediaRouter",
    "OptimizationHints",
    "Translate",
    "WebRtcHideLocalIpsWithMdns",
)


def switches(profile: Path, doh: listener.Listener) -> list[str]:
    return [
        "--headless=new",
        "--window-size=1366,768",
        f"--user-data-dir={profile}",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-domain-reliability",
        "--disable-sync",
        f"--disable-features={','.join(_FEATURES_OFF)}",
        # The browser's own requests end at this proxy, unresolved. Only the contexts of pages go direct.
        f"--proxy-server=http://{_NOWHERE}",
        f"--host-resolver-rules={','.join(resolver_rules(doh.port, listed_hosts()))}",
        f"--ignore-certificate-errors-spki-list={doh.key_digest}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]


def local_state(doh: listener.Listener) -> dict[str, Any]:
    return {"dns_over_https.mode": "secure", "dns_over_https.templates": doh.template}


def preferences(roots: Sequence[str]) -> dict[str, Any]:
    return {
        "certificates.ca_certificates": list(roots),
        # WebRTC's datagrams would go to any address that a page names, past the resolver's rules.
        "webrtc.ip_handling_policy": "disable_non_proxied_udp",
    }


def resolver_rules(port: int, listed_hosts: Sequence[str]) -> list[str]:
    """Every host that the browser could reach without asking the listener is not found.

    A pattern is tried on HOST and on HOST:PORT, after the browser has put an address in its usual spelling.
    """
    addresses = ["[*", *(f"*{digit}:*" for digit in string.digits)]  # no top-level domain ends in a digit
    local = [*LOCAL_DOMAINS, *(f"*.{domain}" for domain in LOCAL_DOMAINS), *listed_hosts]
    unreachable = [_NOWHERE, *addresses, *local, *(f"{name}." for name in local)]
    return [
        f"MAP {listener.NAME} {listener.ADDRESS}:{port}",
        *(f"MAP {pattern} ^NOTFOUND" for pattern in unreachable),
    ]


def listed_hosts() -> list[str]:
    """The names in the hosts file, which Chromium reads even when it is told to use only DoH."""
    names: dict[str, None] = {}
    with suppress(OSError):
        for line in HOSTS_FILE.read_text(errors="replace").lower().splitlines():
            words = (word.removesuffix(".") for word in line.partition("#")[0].split()[1:])
            names |= dict.fromkeys(filter(is_hostname, words))
    if sum(len(f"MAP {name}. ^NOTFOUND,") for name in names) > MAX_HOSTS_BYTES:
        raise InputError(
            f"{HOSTS_FILE} has {len(names):,} names, too many to keep from the browser, which would use "
            "them in place of the resolver; shorten it, or load the pages in a container"
        )
    return list(names)
