"""Reads a database URL as psql does, and says how asyncpg is to connect. No option is dropped in silence."""

import os
import socket
import ssl
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import SplitResult, quote, unquote, urlencode, urlsplit

from blocklists.errors import InputError

CONNECT_SECONDS = 10
BAD_URL = (
    "the database URL is not valid; write it as postgresql://USER:PASSWORD@HOST:PORT/NAME, "
    "with any of @ : / ? # % & in the password percent-encoded"
)

_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_TLS_VERSIONS = ("TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3")
# The values that asyncpg follows.
_FOLLOWED = {
    "sslmode": _SSL_MODES,
    "sslnegotiation": ("postgres", "direct"),
    "ssl_min_protocol_version": _TLS_VERSIONS,
    "ssl_max_protocol_version": _TLS_VERSIONS,
    "target_session_attrs": ("any", "read-write", "read-only", "primary", "standby", "prefer-standby"),
    "gsslib": ("gssapi",),
}
# Options of libpq that asyncpg lacks, with the values that ask for no more than it does anyway.
_LACKED = {
    "channel_binding": ("disable", "prefer"),
    "gssencmode": ("disable", "prefer"),
    "gssdelegation": ("0",),
    "sslcompression": ("0", "1"),  # OpenSSL has it off, and servers ignore it
    "sslsni": ("1",),
    "sslcertmode": ("allow",),
    "load_balance_hosts": ("disable",),
    "client_encoding": ("UTF8", "utf8", "UTF-8", "utf-8", "auto"),
    "replication": ("0", "false", "off", "no"),
    "min_protocol_version": ("3.0",),
    "max_protocol_version": ("3.0", "3.2", "latest"),
    **dict.fromkeys(("require_auth", "requirepeer", "sslcrldir", "sslkeylogfile", "servicefile"), ()),
    **dict.fromkeys(("scram_client_key", "scram_server_key", "oauth_issuer", "oauth_client_id"), ()),
    **dict.fromkeys(("oauth_client_secret", "oauth_scope"), ()),
}
_TCP_OPTIONS = {
    "keepalives_idle": socket.TCP_KEEPIDLE,
    "keepalives_interval": socket.TCP_KEEPINTVL,
    "keepalives_count": socket.TCP_KEEPCNT,
    "tcp_user_timeout": socket.TCP_USER_TIMEOUT,
}


@dataclass(frozen=True, repr=False)
class Dial:
    """How to reach one database."""

    options: dict[str, str]  # for asyncpg. It sends the names that it does not know as server settings.
    timeout: float
    tcp: dict[int, int]  # options of the socket
    keepalive: bool

    @property
    def dsn(self) -> str:
        return f"postgresql://?{urlencode(self.options, quote_via=quote)}"

    @property
    def is_open_to_impostors(self) -> bool:
        """Whether it crosses a network without a check of the server's certificate."""
        hosts = self.options.get("host", os.environ.get("PGHOST", "")).split(",")
        mode = _setting(self.options, "sslmode")
        checked = mode.startswith("verify") or (mode == "require" and _has_roots(self.options))
        return not checked and not all(map(_is_local, hosts))


def read_url(url: str) -> Dial:
    options = _options(url)
    for name, value in options.items():
        if value not in (allowed := _FOLLOWED.get(name, _LACKED.get(name, (value,)))):
            advice = f"it takes {', '.join(allowed)}" if allowed else "leave it out"
            if name == "channel_binding":
                advice = "write sslmode=verify-full in its place, which also keeps an impostor out"
            raise InputError(f"doqscan cannot follow the database URL's {name}; {advice}")
    options = {name: value for name, value in options.items() if name not in _LACKED}
    options.pop("fallback_application_name", None)  # we have a name
    if address := options.pop("hostaddr", None):
        if options.get("host") and _setting(options, "sslmode") == "verify-full":
            raise InputError("doqscan cannot follow the database URL's hostaddr; put the name in /etc/hosts")
        options["host"] = ",".join(map(_bracketed, address.split(",")))
    _find_certificates(options)
    timeout, keepalive = _number(options, "connect_timeout"), _number(options, "keepalives", 1)
    tcp = {option: number for name, option in _TCP_OPTIONS.items() if (number := _number(options, name))}
    return Dial(options, timeout or CONNECT_SECONDS, tcp, bool(keepalive))


def without_password(url: str) -> str:
    """The URL with its passwords left out and not masked, so that psql would ask for them."""
    parts = _split(url)
    user, at, host = parts.netloc.rpartition("@")
    options = "&".join(
        each for each in parts.query.split("&") if "password" not in unquote(each).partition("=")[0].lower()
    )
    return f"{parts.scheme}://{user.partition(':')[0]}{at}{host}{parts.path}?{options}".removesuffix("?")


def _split(url: str) -> SplitResult:
    """Refuses a URL in which a piece of the password would be taken for a host or a database."""
    try:
        parts = urlsplit(url)
    except ValueError:  # the parser's own message may quote any part of the URL
        raise InputError(BAD_URL) from None
    stray_at = "@" in parts.path + parts.fragment or (
        "@" in parts.query and ":" in parts.netloc and not parts.path
    )
    if parts.scheme not in ("postgres", "postgresql") or parts.netloc.count("@") > 1 or stray_at:
        raise InputError(BAD_URL)
    return parts


def _options(url: str) -> dict[str, str]:
    """As in libpq, what follows the ? wins over what precedes it, and a + is no space."""
    parts = _split(url)
    identity, _, places = parts.netloc.rpartition("@")
    user, _, password = identity.partition(":")
    hosts, ports = [], []
    for place in places.split(","):
        host, _, port = place.rpartition(":") if ":" in place.rpartition("]")[2] else (place, "", "")
        hosts.append(host)
        ports.append(port)
    pairs = [("user", user), ("password", password), ("host", ",".join(hosts)), ("dbname", parts.path[1:])]
    pairs.append(("port", ",".join(port or "5432" for port in ports) if any(ports) else ""))
    for each in filter(None, parts.query.split("&")):
        name, equals, value = each.partition("=")
        if not equals:
            raise InputError(BAD_URL)
        pairs.append(("sslmode", "require") if each in ("ssl=true", "requiressl=1") else (name, value))
    options = {unquote(name): unquote(value) for name, value in pairs if value and name != "requiressl"}
    if "host" in options:
        options["host"] = ",".join(map(_bracketed, options["host"].split(",")))
    return options


def _bracketed(host: str) -> str:
    return f"[{host}]" if host.count(":") > 1 and host[0] not in "[/" else host


def _setting(options: dict[str, str], name: str) -> str:
    return options.get(name) or os.environ.get(f"PG{name.upper()}", "")


def _number(options: dict[str, str], name: str, default: int = 0) -> int:
    text = options.pop(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise InputError(f"the database URL's {name} must be a whole number")
    return int(text)


def _find_certificates(options: dict[str, str]) -> None:
    if _setting(options, "sslrootcert") == "system":
        if (_setting(options, "sslmode") or "verify-full") != "verify-full":
            raise InputError("the database URL's sslrootcert=system needs sslmode=verify-full")
        import certifi

        roots = ssl.get_default_verify_paths().cafile or certifi.where()
        options |= {"sslmode": "verify-full", "sslrootcert": roots}
    for name in ("sslrootcert", "sslcert", "sslkey", "sslcrl"):
        if name in options and not (Path(options[name]).is_file() and os.access(options[name], os.R_OK)):
            raise InputError(f"the database URL's {name}: cannot read {options[name]}")
    if _setting(options, "sslmode").startswith("verify") and not _has_roots(options):
        raise InputError(
            "the database URL's sslmode needs sslrootcert: a file, or `system` for the system's roots"
        )


def _has_roots(options: dict[str, str]) -> bool:
    return bool(_setting(options, "sslrootcert")) or os.path.exists(
        os.path.expanduser("~/.postgresql/root.crt")
    )


def _is_local(host: str) -> bool:
    try:
        return ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("", "localhost") or host.startswith("/")
