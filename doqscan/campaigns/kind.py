"""A campaign, and what a kind of campaign has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar
from uuid import UUID

from blocklists.gate import Gate
from doqscan.campaigns.rounds import Rounds
from doqscan.campaigns.settings import Settings
from doqscan.campaigns.targets import Target, allowed, count_public
from doqscan.exclusions.settings import GateSettings
from doqscan.formats.tables import json_value


class Row:
    """One result: a dataclass with a field for each column of its kind's table."""

    def to_json(self) -> dict[str, Any]:
        return {name: json_value(value) for name, value in vars(self).items()}


R = TypeVar("R", bound=Row)
Emit = Callable[[Sequence[R]], None]  # gets the rows of a measurement as it ends


@dataclass(frozen=True)
class Campaign(Generic[Settings]):
    id: int
    token: UUID
    settings: Settings
    targets: Sequence[Target]
    vantages: Sequence[str]
    gate: GateSettings  # without lists: what they excluded is not among the targets


@dataclass(frozen=True)
class Plan:
    """What one vantage point would do. Each kind adds its own counts."""

    addresses: int  # of resolvers, after exclusions
    excluded: int
    public: int


def tally(targets: Sequence[Target], gate: Gate) -> tuple[tuple[int, int, int], int]:
    """The fields of `Plan`, and how many pairs of a resolver and a protocol there are."""
    kept = allowed(targets, gate)
    return (len(kept), len(targets) - len(kept), count_public(kept)), sum(len(each.routes) for each in kept)


class Kind(ABC, Generic[Settings, R]):
    """An instance holds what this machine needs to run the kind, such as a browser."""

    settings: type[Settings]
    table: str  # of its rows
    done: str  # the named query for the keys of a round's rows
    job: str  # what the queue calls its rounds
    follows_answers = False  # it connects to more than its targets, so workers need all that was excluded
    exits: Sequence[str] = ()  # the vantage points, if they are proxies

    @abstractmethod
    def plan(self, targets: Sequence[Target], settings: Settings, gate: Gate) -> Plan:
        """It sends nothing."""

    @abstractmethod
    def rounds(
        self, campaign: Campaign[Settings], gate: Gate, vantage: str, emit: Emit[R]
    ) -> Rounds[Settings]:
        """It imports what is slow to load, such as aioquic, which `--help` should not wait for."""
