"""Judges a scanner's CSV row or JSON object by its fields, whose headings are in their `normal` form."""

import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any

from blocklists.addresses import quoted
from blocklists.errors import InputError
from blocklists.results.result import Reply, Result
from blocklists.rows.headings import names_addresses, normal

Fields = Mapping[str, Any]

ADDRESS_KEYS = ("ip", "saddr", "address", "ip_address", "addr")
# ZMap describes the reply, so its `sport` is the server's port. In other tables that is `dport`.
PORT_KEYS = (
    *("port", "port_number", "portid"),
    *(
        f"{whose}_port"
        for whose in ("dst", "dest", "destination", "remote", "server", "target", "udp", "doq", "quic")
    ),
    *("sport", "dport"),
)

_OF_THE_ROW = r"((scan|last|doq|quic|tls|handshake|conn|connect|connection|query|port|is|has)_?)?"
_HEADINGS = {
    "transport": r"(.*_|l4|ip)?proto(col)?|transport(_type)?|scheme",
    "outcome": _OF_THE_ROW + "(status|state|result|outcome)",
    "success": _OF_THE_ROW + "(success(ful)?|succeeded|ok|reachable|alive|up|open|respon(ded|sive)|connected)"
    "|(supports_)?(doq|quic)(_support(ed)?)?|handshake(_complete(d)?)?",
    "error": _OF_THE_ROW
    + "(err(or)?s?|fail(ure|ed)?|exception|timed_out)(_?(message|msg|code|reason|type|text))?",
    "": r"(do53|dot|doh|cert|ptr|rdns|geo).*",  # about something else
    "unknown": r"(.*_)?(err(or)?s?|fail(ures?|ed)?|timeout|outcome|success)(_.*)?",
}
_WORDS = {
    Reply.NONE: r"icmp.*|rst|unreach.*|sourcequench|redirect|timxceed|closed|down|dead|.*filtered"
    r"|(?!tls:|crypto_error).*(time(d|d[ _-]|[ _-])?out|deadline|unreachable).*"
    r"|.*no[ _-](route|reply|response|recent).*|(.*connection[ _-])?refused|connection-closed",
    Reply.OTHER: r"synack|echoreply|tcp6?|sctp|arp|tls|dot|doh2?|https?|ssl|dns-over-(tls|https)",
    Reply.NO_DOQ: r"h3|doh3|http/?3|dtls"
    r"|.*(crypto_error|tls:|alpn|application protocol|version.negotiation).*",
    Reply.ERROR: r"fail(ed|ure)?|err(or)?|false|f|no|n|unsupported",
    Reply.UDP: r"udp6?|quic|doq|dns-over-quic|open|up|alive|ok|success(ful)?|succeeded|true|t|yes|y|noerror"
    r"|connected|reachable|supported|verified",
}
_NUMBERS = {"transport": {"6": "tcp", "17": "udp"}, "success": {"0": "false", "1": "true"}}
_NOTHING = (
    "",
    "0",
    "-",
    "none",
    "null",
    "nil",
    "<nil>",
    "(null)",
    "nan",
    "n/a",
    "[]",
    "{}",
    "false",
    "f",
    "no",
)
_OUR_STATUSES = ("failed", "handshake", "answered", "resolves")
_OTHER_PORT = re.compile(r"(?!do53|dot|doh)(.*_)?ports?(_.*)?")
_UDP_MODULE = re.compile(r"quic|doq|udp|dtls|h3|http3")
_TCP_FIELDS = ("seqnum", "acknum", "window")


def is_result(fields: Fields | Collection[str]) -> bool:
    """Whether rows with these fields are a scanner's, and not a list's."""
    grabbed = isinstance(fields, Mapping) and isinstance(fields.get("data"), dict)
    told = grabbed or any(key in fields for key in (*PORT_KEYS, "saddr", "ports", "services", "success"))
    return told and any(map(names_addresses, fields))


def first_of(fields: Fields, keys: Iterable[str]) -> Any:
    return next((fields[key] for key in keys if key in fields and fields[key] not in (None, "")), None)


def results_of(fields: Fields, address: object = None) -> list[Result]:
    """One for each port of the row. Without `address`, that comes from the row too."""
    if not isinstance(address := address or first_of(fields, ADDRESS_KEYS), str):
        hint = "; ask ZMap for saddr, since saddr_raw is not read" if "saddr_raw" in fields else ""
        raise InputError(f"there is no address under 'ip' or 'saddr'{hint}")
    port = first_of(fields, PORT_KEYS)
    if "data" in fields and isinstance(data := fields["data"], dict):
        if "rec_type" in fields:  # masscan -oD
            return [_judged(address, port, fields, data)]
        grabs = {name: grab for name, grab in data.items() if isinstance(grab, dict)}
        if any("status" in grab for grab in grabs.values()):
            return [_grabbed(address, port, name, grab) for name, grab in grabs.items()]
    if port is None and (services := _services(fields)) is not None:
        found = [_judged(address, first_of(each, PORT_KEYS), fields, each) for each in services]
        return found or [Result(address, None, Reply.NONE)]
    return [_judged(address, port, fields)]


def reply_in(word: str) -> Reply | None:
    """What a cell says of a row, if it is a known word."""
    return _reply_in(word.lower().strip()[:200])


def is_telling(heading: str) -> bool:
    """Whether its column may say that a row failed."""
    return bool(_kind(heading))


@lru_cache(maxsize=1024)
def _reply_in(word: str) -> Reply | None:
    return next((reply for reply, words in _WORDS.items() if re.fullmatch(words, word, re.S)), None)


def _services(fields: Fields) -> list[Fields] | None:
    """The nested list of a host's ports, as masscan, Censys and Shodan have it."""
    for key in ("services", "data", "ports", "open_ports", "results", "endpoints"):
        if key in fields and isinstance(value := fields[key], list):
            inner = [{normal(k): v for k, v in each.items()} for each in value if isinstance(each, dict)]
            if any(first_of(each, PORT_KEYS) is not None for each in inner) or (
                key == "services" and not value
            ):
                return list(inner)
    if (ports := first_of(fields, ("ports", "open_ports"))) is None:
        return None
    words = map(str, ports) if isinstance(ports, list) else re.findall(r"[^\s,;|\[\]'\"]+", str(ports))
    return [dict(zip(("port", "transport"), word.split("/"), strict=False)) for word in words]


def _grabbed(address: str, port: object, name: str, grab: Fields) -> Result:
    """One module's part of a line from ZGrab2. Nearly all of its modules speak TCP."""
    over_udp = _UDP_MODULE.search(f"{name} {grab.get('protocol')}".lower())
    reply = Reply.NONE if grab.get("status") != "success" else Reply.UDP if over_udp else Reply.OTHER
    return Result(address, grab.get("port") or port, reply)


@lru_cache(maxsize=1024)
def _kind(heading: str) -> str:
    return next((kind for kind, pattern in _HEADINGS.items() if re.fullmatch(pattern, heading)), "")


def _judged(address: str, port: object, *parts: Fields) -> Result:
    """The worst that any field says."""
    replies, unclear = {Reply.UDP}, ""
    for fields in parts:
        if "status" in fields and str(fields["status"]).lower() in _OUR_STATUSES:
            kinds = ["transport"]  # our own records say the rest themselves
        elif "saddr" in fields or "classification" in fields:
            replies.add(_zmap_reply(fields))
            continue
        else:
            kinds = list(filter(None, _HEADINGS))
        for key in fields:
            if (kind := _kind(key)) in kinds:
                text = "" if fields[key] is None else str(fields[key]).strip()
                if (reply := _reply_under(kind, text.lower().removesuffix(".0"))) is None:
                    unclear = unclear or f"the {quoted(key)} {quoted(text)}"
                replies.add(Reply.UDP if reply is None else reply)
            elif port is None and _OTHER_PORT.fullmatch(key) and len(kinds) > 1 and fields[key]:
                unclear = unclear or f"the {quoted(key)} {quoted(str(fields[key]))}"
    return Result(address, port, max(replies, key=list(Reply).index), unclear)


def _reply_under(kind: str, word: str) -> Reply | None:
    if kind in ("error", "unknown") and word in _NOTHING:
        return Reply.UDP
    if kind == "unknown":
        return None
    reply = reply_in(_NUMBERS.get(kind, {}).get(word, word))
    if kind == "error":
        fine = word in ("ok", "success", "noerror", "no error")
        return Reply.UDP if fine else reply if reply in (Reply.NONE, Reply.NO_DOQ) else Reply.ERROR
    if kind == "transport":
        return reply if word else Reply.UDP
    return Reply.NONE if kind == "success" and reply is Reply.ERROR else reply


def _zmap_reply(fields: Fields) -> Reply:
    said = str(first_of(fields, ["classification"])).lower()
    failed = str(first_of(fields, ["success"])).lower() in ("0", "false", "f", "no") or said == "other"
    # ZMap fills these in only for an ICMP error.
    if failed or first_of(fields, ("icmp_responder", "icmp_type")) not in (None, "(null)"):
        return Reply.NONE
    return reply_in(said) or (Reply.UDP if first_of(fields, _TCP_FIELDS) is None else Reply.OTHER)
