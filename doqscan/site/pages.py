"""Writes index.html and feed.xml. The same files give the same bytes, and then nothing is replaced."""

import base64
import hashlib
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from blocklists.addresses import parse_address
from doqscan.files import replacing
from doqscan.formats import upstreams
from doqscan.formats.published import NAMES, servers_in
from doqscan.formats.tables import printable
from doqscan.site.folder import Week, published_weeks
from verifier.record import Endpoint

FEED_WEEKS = 104
_CHANGES = ("appeared", "gone", "moved", "changed")
_PROTOCOLS = {"dot": "DoT", "doh": "DoH", "zero_rtt": "0-RTT"}


def write_site(root: Path) -> None:
    weeks = published_weeks(root)[::-1]
    if not weeks or not weeks[0].lists:
        return
    latest = weeks[0]
    rows = latest.rows("resolvers.jsonl")
    lists = sorted(
        latest.lists, key=lambda each: each["file"].startswith("resolvers.")
    )  # the usable ones first
    style, script = ((files("doqscan.site") / name).read_text("utf-8") for name in ("site.css", "site.js"))
    values = {
        "latest": latest,
        "keeper": latest.keeper,
        "lists": [each | {"entries": _length(latest, each["file"])} for each in lists],
        "resolvers": list(_resolvers(latest, rows)),
        "audited": any(row["honest"] is not None for row in rows),
        "weeks": [_news(week) for week in weeks],
        "feed_weeks": FEED_WEEKS,
        # The feed must keep its identity wherever it is served from.
        "feed_id": uuid.uuid5(uuid.NAMESPACE_URL, f"doqscan {latest.keeper.contact}"),
        "style": Markup(style),
        "script": Markup(script),
        "policy": f"default-src 'none'; style-src {_pin(style)}; script-src {_pin(script)}; img-src data:",
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("doqscan.site", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    templates.filters |= {"number": "{:,}".format, "uuid": lambda name, space: uuid.uuid5(space, name)}
    for name in ("index.html", "feed.xml"):
        text, path = templates.get_template(f"{name}.j2").render(values), root / name
        if not path.exists() or path.read_bytes() != text.encode():
            with replacing(path) as stream:
                stream.write(text)


def _pin(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _length(week: Week, file: str) -> int:
    return sum(server is not None for _, server in servers_in(file, week.text(file)))


def _resolvers(week: Week, rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Only a line that stands in a list for clients is offered."""
    names = {(row["ip"], row["port"]): row for row in week.rows(NAMES)}
    lines = set(week.text("dnsproxy.txt").split())
    stamps = {
        (it.ip, it.port): line.strip() for line, it in servers_in("stamps.txt", week.text("stamps.txt")) if it
    }
    for row in rows:
        ip, port, named = parse_address(row["ip"]), row["port"], names.get((row["ip"], row["port"]), {})
        stamp, line = stamps.get((ip, port)), upstreams.dnsproxy(ip, port, named.get("name"))
        properties = list(_properties(row))
        yield {
            "name": named.get("name") or named.get("claimed") or "",
            "proven": bool(row["trusted"]),
            "endpoint": str(Endpoint(ip, port)) if port else row["ip"],
            "operator": row["operator"] or "",
            "country": row["country"] or "",
            "properties": properties,
            "is_fit": all(kind != "bad" for _, kind in properties),
            "line": line if stamp and line in lines else None,
            "stamp": stamp,
        }


def _properties(row: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each with its kind: good, bad or plain. No word holds another, so that a search finds just one."""
    if row["trusted"] is not None:
        yield ("trusted", "good") if row["trusted"] else ("bad certificate", "bad")
    if row["status"] != "resolves":
        yield "does not resolve", "bad"
    if row["honest"] is not None:
        yield ("honest", "good") if row["honest"] else ("lies", "bad")
    if row["dnssec"]:
        yield "DNSSEC", "good"
    if row["filters"] == []:
        yield "unfiltered", "good"
    yield from ((f"blocks {category}", "plain") for category in row["filters"] or ())
    yield from ((label, "plain") for column, label in _PROTOCOLS.items() if row[column])


def _news(week: Week) -> dict[str, Any]:
    kinds: Counter[str] = Counter()
    growth: Counter[str] = Counter()
    for row in week.changes():
        kinds[row["change"]] += 1
        growth[row["operator"]] += {"appeared": 1, "gone": -1}.get(row["change"], 0)
    movers = sorted((-abs(net), name, net) for name, net in growth.items() if name and net)
    return {
        "name": week.name,
        "time": week.time,
        "summary": week.summary,
        "changes": {kind: kinds[kind] for kind in _CHANGES} if week.lists else None,
        "operators": [f"{name} {net:+,}" for _, name, net in movers[:5]],
    }
