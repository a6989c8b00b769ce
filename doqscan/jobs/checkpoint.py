"""The file from which `doqscan scan --resume` goes on: every option, the targets and the position."""

import base64
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import Pinned, Source
from blocklists.text import is_piped
from doqscan.exclusions.settings import PIPE, GateSettings, lasting
from doqscan.files import replacing
from doqscan.inventory.watched import Register
from doqscan.jobs.resume import Typed, resumed_gate, resumed_scan
from doqscan.location import Location, redact
from scanner.settings import ScanSettings

FORMAT_VERSION = 1
_KIND = "doqscan checkpoint"
_MAX_INLINE = 64 << 10  # bytes of an address set; a larger one is not rewritten every second


def _without_pipes(gate: GateSettings) -> GateSettings:
    """Lists from a pipe are left out, since the checkpoint pins what they held."""
    blocklists = [name for name in lasting(gate.blocklists) if name != PIPE]
    allowlists = [] if PIPE in lasting(gate.allowlists) else lasting(gate.allowlists)
    return replace(gate, blocklists=blocklists, allowlists=allowlists)


@dataclass
class Written:
    """The rows that are accounted for by the position."""

    format: str
    path: str | None  # None: standard output
    rows: int = 0
    length: int = 0  # in bytes
    crc: int = 0


@dataclass
class Checkpoint:
    path: Path
    settings: ScanSettings
    gate: GateSettings
    inventory: Location  # without its password
    written: Written
    pinned: AddressSet = field(default_factory=AddressSet)  # exclusions from pipes, which are read only once
    position: dict[str, Any] | None = None
    finished: bool = False
    _stored: dict[str, dict[str, str]] = field(default_factory=dict)

    @classmethod
    def start(
        cls, path: Path, settings: ScanSettings, gate: GateSettings, written: Written, location: Location
    ) -> Self:
        _refuse_to_overwrite(path)
        inventory = replace(location, url=location.url and redact(location.url))
        return cls(path, settings, _without_pipes(gate), inventory, written)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        data = _read(path)
        try:
            if data["version"] != FORMAT_VERSION:
                raise InputError(
                    f"{path} has checkpoint format {data['version']}, and this doqscan reads {FORMAT_VERSION}"
                )
            targets, pinned = (_load_set(path, name, data[name]) for name in ("targets", "pinned"))
            settings = ScanSettings.from_json(data["settings"], targets)
            gate = dict(data["exclusions"])
            inventory = Location(gate.pop("db"), Path(gate.pop("home")))
            rest = GateSettings.from_json(gate), inventory, Written(**data["output"])
            return cls(path, settings, *rest, pinned, data["position"], data["finished"])
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError(f"{path}: the checkpoint is damaged") from None

    @contextmanager
    def saving(self) -> Iterator[None]:
        """The new state is on disk when the block starts, and takes the old one's place as it ends."""
        if not self._stored:
            sets = {"targets": self.settings.targets, "pinned": self.pinned}
            self._stored = {name: _store_set(self.path, name, addresses) for name, addresses in sets.items()}
        pcap = self.settings.pcap
        data = {
            "kind": _KIND,
            "version": FORMAT_VERSION,
            "finished": self.finished,
            "settings": self.settings.to_json() | {"pcap": pcap and os.path.abspath(pcap)},
            "exclusions": self.gate.to_json() | {"db": self.inventory.url, "home": str(self.inventory.home)},
            "output": asdict(self.written),
            **self._stored,
            "position": self.position,
        }
        with replacing(self.path) as stream:
            stream.write(json.dumps(data) + "\n")
            stream.flush()
            os.fsync(stream.fileno())
            yield

    def resume(
        self, settings: ScanSettings, gate: GateSettings, written: Written, location: Location, typed: Typed
    ) -> Gate:
        """Takes on what a resume may change, and returns the scan's gate."""
        self.settings = resumed_scan(self.settings, settings, typed)
        gate, db = resumed_gate(self.gate, gate, typed), self.inventory.url
        if "output" in typed and written.path != self.written.path:
            self.written = written
        elif "format" in typed and written.format != self.written.format:
            if path := self.written.path:
                raise InputError(f"{path} is written as {self.written.format}; give -o with another name")
            self.written = Written(written.format, None)
        self.gate = _without_pipes(gate)
        if db and not location.url:
            if "***" in db:
                raise InputError(f"this scan obeys the opt-outs in {db}; give --db again, with its password")
            location = Location(db, location.home)
        sources: list[Source] = [Pinned(self.pinned)]
        if not db and self.inventory != location:
            sources.append(Register(self.inventory))
        return gate.build(location, sources)

    def move_to(self, path: Path) -> None:
        if path.resolve() != self.path.resolve():
            _refuse_to_overwrite(path)
            self.path = path

    def pin_piped_lists(self, gate: Gate) -> None:
        """The gate must be open."""
        if any(map(is_piped, (*gate.blocklists, *gate.allowlists))):
            self.pinned |= gate.ever_excluded


def _refuse_to_overwrite(path: Path) -> None:
    """A new scan may replace only a finished checkpoint."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: a checkpoint must be an ordinary file")
    if path.exists() and path.stat().st_size and not _read(path).get("finished"):
        raise InputError(f"{path} holds an unfinished scan; go on with --resume {path}, or remove the file")


def _read(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    except (ValueError, RecursionError):
        data = None
    if not isinstance(data, dict) or data.get("kind") != _KIND:
        raise InputError(f"{path} is not a checkpoint of doqscan scan")
    return data


def _store_set(path: Path, name: str, addresses: AddressSet) -> dict[str, str]:
    stored = addresses.to_bytes()
    if len(stored) <= _MAX_INLINE:
        return {"inline": base64.b64encode(stored).decode()}
    digest = hashlib.sha256(stored).hexdigest()
    # Named after its content, so that the checkpoint on disk keeps its own until it is replaced.
    beside = path.with_name(f"{path.name}.{name}-{digest[:8]}")
    if not beside.exists():
        with replacing(beside, binary=True) as stream:
            stream.write(stored)
    return {"file": beside.name, "sha256": digest}


def _load_set(path: Path, name: str, entry: dict[str, str]) -> AddressSet:
    if "inline" in entry:
        return AddressSet.from_bytes(base64.b64decode(entry["inline"]))
    beside = path.with_name(entry["file"])
    try:
        stored = beside.read_bytes()
    except OSError as error:
        raise InputError(f"{path} keeps its {name} in {beside}: {error.strerror}") from None
    if hashlib.sha256(stored).hexdigest() != entry["sha256"]:
        raise InputError(f"{path} keeps its {name} in {beside}, which has changed")
    return AddressSet.from_bytes(stored)
