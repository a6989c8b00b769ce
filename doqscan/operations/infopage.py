"""Writes the page that tells a probed network who is scanning, and its probing.txt (RFC 9511)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from pathlib import Path
from urllib.parse import urljoin

import jinja2

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.origin import is_example
from blocklists.reserved import RESERVED
from doqscan.files import replacing
from verifier.audit.controls import MAX_QUESTIONS

VALID_FOR = timedelta(days=180)  # RFC 9116, whose format this is, advises less than a year

_FILES = {"index.html": "index.html.j2", ".well-known/probing.txt": "probing.txt.j2"}


@dataclass(frozen=True)
class Identity:
    operator: str | None = None
    optout_email: str | None = None
    source_addresses: Sequence[str] = ()

    def require_names(self, public_addresses: int) -> None:
        """The page of a public scan must say who is scanning, and where to write."""
        if not public_addresses:
            return
        if missing := [key for key in ("operator", "optout_email") if not (getattr(self, key) or "").strip()]:
            raise InputError(
                f"a weekly scan of public addresses needs {' and '.join(missing)} for its information page; "
                "add that to the --config file"
            )
        if "@" not in str(self.optout_email) or is_example(str(self.optout_email)):
            raise InputError(
                f"no mail reaches optout_email {self.optout_email}; give a mailbox that you read"
            )

    def sending_from(self, sources: Iterable[Address]) -> "Identity":
        """Also announces the addresses of -S, but for private ones, which the targets would never see."""
        public = (str(source) for source in sources if source not in RESERVED)
        return replace(self, source_addresses=tuple(dict.fromkeys((*self.source_addresses, *public))))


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
