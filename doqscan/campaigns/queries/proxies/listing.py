"""Reads the proxies of --via and --via-file. No error repeats a URL, since any part may be a password."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from ipaddress import ip_address
from itertools import islice
from urllib.parse import unquote_to_bytes

from blocklists.addresses import Address, unmapped
from blocklists.cells import content_lines, split_cells
from blocklists.errors import InputError
from blocklists.listing import Listing
from blocklists.text import display_name
from doqscan.campaigns.queries.proxies.proxy import Proxy
from verifier.text import is_hostname

MAX_PROXIES = 1000
_MAX_LINE = 2000
_MAX_LOGIN = 255  # bytes, for each of user and password (RFC 1929)
_MAX_NAME = 100
_PORTS = {"http": 80, "socks5": 1080}
_FORM = "write http://HOST:PORT or socks5://HOST:PORT, with USER:PASSWORD@ before the host if it needs one"
_URL = re.compile(
    r"(?P<scheme>[a-z][a-z0-9]*)://(?:(?P<login>\S*)@)?"
    r"(?P<host>\[[0-9a-f:.]+\]|[\w.-]+)(?::(?P<port>\d{1,5}))?/?",
    re.ASCII | re.IGNORECASE,
)
# A password may hold a separator, so the URL reaches at least to the last @ of the first word.
_LINE = re.compile(r"""["']?(?P<url>(?:\S*@)?[^\s,;|"']*)["']?(?:(?P<gap> *[,;|\t]|\s+)(?P<rest>.*))?""")
_HEADINGS = ("url", "proxy", "via")


def read_proxies(urls: Sequence[str], files: Sequence[str], names: Sequence[str] = ()) -> list[Proxy]:
    """Each proxy once. `names` are the vantage points of the `urls`, in order."""
    if names and len(names) != len(urls):
        raise InputError("give a --vantage for each --via, or none; in a --via-file the name follows the URL")
    found: dict[str, tuple[str, Proxy]] = {}
    for where, proxy in _given(urls, files, names):
        first, same_name = found.setdefault(proxy.vantage, (where, proxy))
        if same_name != proxy:
            raise InputError(
                f"{where}: {first} is the vantage point {proxy.vantage} already; give each proxy a name of "
                "its own, with --vantage or after its URL in the --via-file"
            )
        if len(found) > MAX_PROXIES:
            raise InputError(f"{where}: a campaign takes at most {MAX_PROXIES:,} proxies")
    return [proxy for _, proxy in found.values()]


def parse_proxy(url: str) -> Proxy:
    if len(url) > _MAX_LINE or not (parts := _URL.fullmatch(url.strip())):
        raise InputError(f"this is not a proxy's URL; {_FORM}")
    scheme = parts["scheme"].lower().replace("socks5h", "socks5")  # the same to us, who send addresses
    if scheme not in _PORTS:
        raise InputError(f"only HTTP and SOCKS5 proxies without TLS can be used; {_FORM}")
    if not 0 < (port := int(parts["port"] or _PORTS[scheme])) < 65536:
        raise InputError("the proxy's port must be between 1 and 65535")
    return Proxy(scheme=scheme, host=_host(parts["host"]), port=port, login=_login(parts["login"], scheme))


def _given(urls: Sequence[str], files: Sequence[str], names: Sequence[str]) -> Iterator[tuple[str, Proxy]]:
    for index, url in enumerate(urls):
        with _at(where := "--via" if len(urls) == 1 else f"--via number {index + 1}"):
            proxy = _named(parse_proxy(url), names[index] if names else None)
        yield where, proxy
    for path in dict.fromkeys(files):
        if "://" in path:
            raise InputError("--via-file takes a file; give a proxy's URL with --via")
        listed = _listed(path)
        if not (first := list(islice(listed, 1))):
            raise InputError(f"{display_name(path)}: it lists no proxy")
        yield from first
        yield from listed


def _listed(path: str) -> Iterator[tuple[str, Proxy]]:
    for number, line in content_lines((listing := Listing(path)).lines()):
        with _at(where := f"{display_name(path)}:{number}"):
            proxy = _parse_line(line)
        if proxy:
            yield where, proxy
    listing.finish()


def _parse_line(line: str) -> Proxy | None:
    line = line.replace("\xa0", " ").strip(",;| \t")
    if len(line) > _MAX_LINE or not (parts := _LINE.fullmatch(line)):
        raise InputError(f"this is not a proxy's URL; {_FORM}")
    if parts["url"].lower() in _HEADINGS:
        return None
    rest, between = (parts["rest"] or ""), (parts["gap"] or " ")[-1]
    # In a table the name is the second column. After a space it is the rest of the line.
    cells = split_cells(rest, between if between in ",;|\t" else "\x1f")
    name = next(filter(None, cells if between == "\t" else cells[:1]), None)
    return _named(parse_proxy(parts["url"]), name)


def _named(proxy: Proxy, name: str | None) -> Proxy:
    if name is None:
        return proxy
    if "@" in name or "://" in name:  # a second URL, or the rest of one that has a space in its password
        raise InputError("the name of a vantage point holds no @ or ://; in a password, write a space as %20")
    if not (name.strip() and name.isprintable() and len(name) <= _MAX_NAME):
        raise InputError(f"the name of a vantage point is 1 to {_MAX_NAME} printable characters")
    return replace(proxy, name=name)


def _host(text: str) -> Address | str:
    with suppress(ValueError):
        return unmapped(ip_address(text.strip("[]")))
    if not is_hostname(name := text.lower().removesuffix(".")):
        raise InputError("the proxy's host is neither an address nor a host name")
    return name


def _login(text: str | None, scheme: str) -> tuple[bytes, bytes] | None:
    if not text:
        return None
    user, _, password = (
        unquote_to_bytes(part) for part in text.encode(errors="surrogateescape").partition(b":")
    )
    if scheme == "socks5" and not (0 < len(user) <= _MAX_LOGIN and len(password) <= _MAX_LOGIN):
        raise InputError(f"SOCKS5 takes a user of 1 to {_MAX_LOGIN} bytes, and a password of at most as many")
    if scheme == "http" and b":" in user:
        raise InputError("HTTP takes no colon in the user's name")
    return user, password


@contextmanager
def _at(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
