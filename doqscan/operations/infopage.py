"""Writes the page that tells a probed network who is scanning, and its probing.txt (RFC 9511)."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from pathlib import Path
from urllib.parse import urljoin

import jinja2

from doqscan.files import replacing
from verifier.audit.controls import MAX_QUESTIONS

VALID_FOR = timedelta(days=180)  # RFC 9116, whose format this is, advises less than a year

_FILES = {"index.html": "index.html.j2", ".well-known/probing.txt": "probing.txt.j2"}


@dataclass(frozen=True)
class Identity:
    operator: str | None = None
    optout_email: str | None = None
    source_addresses: Sequence[str] = ()


def write_page(
    folder: Path,
    identity: Identity,
    contact: str,
    ports: Sequence[int],
    probes: Sequence[str],
    scout_port: int | None = None,
    audit: bool = False,
) -> None:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(str(files("doqscan.ops") / "page")),
        autoescape=jinja2.select_autoescape(["html.j2"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    by_mail = contact.startswith("mailto:")
    values = vars(identity) | {
        "contact": contact,
        "optout_email": identity.optout_email or (contact.removeprefix("mailto:") if by_mail else None),
        "canonical": None if by_mail else urljoin(contact, "/.well-known/probing.txt"),
        "expires": f"{datetime.now(UTC) + VALID_FOR:%Y-%m-%dT00:00:00Z}",
        "ports": ", ".join(map(str, ports)),
        "probes": probes,
        "scout_port": scout_port,
        "audit": audit,
        "most_questions": MAX_QUESTIONS,
    }
    for name, template in _FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with replacing(folder / name) as stream:
            stream.write(templates.get_template(template).render(values))
