"""Which pages to load, and how often."""

import re
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit, urlunsplit

from blocklists.addresses import quoted
from blocklists.errors import InputError
from doqscan.campaigns.settings import CampaignSettings, check_count
from doqscan.formats.rankings import domain_name

MAX_PAGES = 10_000
MAX_LOADS = 100
MAX_URL = 2000  # bytes; a longer one would not fit in the key of its loads
MAX_DEADLINE = 600
_PORTS = {"http": 80, "https": 443}
# The browser answers for these itself, or asks the local network and not a resolver.
LOCAL_DOMAINS = ("localhost", "local")


def page_url(text: str) -> str:
    """The one spelling of an http or https URL. A name alone stands for its home page, over HTTPS."""
    has_scheme = re.match(r"[a-z][a-z0-9+.-]*:(?!\d+(/|$))", text, re.I)
    parts = None
    with suppress(ValueError):
        split = urlsplit(text if has_scheme else f"https://{text}")
        port, parts = split.port, split
    if parts and parts.scheme not in _PORTS:
        raise InputError(f"{quoted(text)}: only http and https pages are loaded")
    if not parts or not parts.hostname or port == 0 or not text.isprintable() or " " in text:
        raise InputError(f"{quoted(text)} is not a URL such as https://example.org/")
    if "@" in parts.netloc:
        raise InputError(f"the URL of {quoted(parts.hostname)} has a user name, which would be stored")
    if ":" in parts.hostname or re.search(r"(\d|(^|\.)0x[0-9a-f]*)\.?$", parts.hostname):
        raise InputError(f"{quoted(text)} has an address in place of a name, so no resolver would be asked")
    name = domain_name(parts.hostname)
    if name.rpartition(".")[2] in LOCAL_DOMAINS:
        raise InputError(f"{quoted(text)} has a local name, so no resolver would be asked")
    host = name if port in (None, _PORTS[parts.scheme]) else f"{name}:{port}"
    url = urlunsplit(parts._replace(netloc=host, path=parts.path or "/"))
    if len(url.encode()) > MAX_URL:
        raise InputError(f"{quoted(text)} is longer than the limit of {MAX_URL:,} bytes")
    return url


@dataclass(frozen=True, kw_only=True)
class PageSettings(CampaignSettings):
    pages: tuple[str, ...]
    loads: int = 4  # timed ones, for each page, resolver and protocol in a round
    deadline: float = 30.0  # seconds for one load

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.pages) > MAX_PAGES:
            raise InputError(f"a campaign has at most {MAX_PAGES:,} pages; take the first with --top N")
        object.__setattr__(self, "pages", tuple(dict.fromkeys(map(page_url, self.pages))))
        if not self.pages:
            raise InputError("the input has no page to load")
        check_count("--loads", self.loads, MAX_LOADS)
        if not 0 < self.deadline <= MAX_DEADLINE:
            raise InputError(f"--timeout must be above 0 and at most {MAX_DEADLINE} seconds")

    @property
    def method(self) -> str:
        return "resumed" if self.zero_rtt else "resumed, no 0-RTT"
