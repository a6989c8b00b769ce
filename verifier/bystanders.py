"""Asks for DoQ first, and probes the other protocols of an address that is no resolver only by leave."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from typing import Protocol

from blocklists.addresses import Address
from verifier.attempts.variations import REJECTIONS
from verifier.record import Record
from verifier.target import Target


class SurveyQuota(Protocol):
    """Limits how many bystanders are surveyed: addresses that have not shown themselves to be resolvers."""

    def place(self, ip: Address, for_name: bool) -> AbstractAsyncContextManager[bool]:
        """Whether the address may be surveyed, within the block. `for_name`: DoQ may depend on it."""

    async def give_back(self, ip: Address) -> None:
        """The address is a resolver, so it needs no place if it has one."""


async def check_sparingly(
    check: Callable[[Target], Awaitable[Record]], quota: SurveyQuota | None, target: Target
) -> Record:
    """A bystander is surveyed only if it comes with its verdict, or may want a name."""
    record = target.verdict or await check(replace(target, spare=True))
    if quota and record.verified:
        await quota.give_back(target.ip)
    if any(record.protocols.values()) or not record.conclusive:
        return record
    if record.verified:  # only at last, by a name from another of its ports
        return await check(replace(target, verdict=record))
    for_name = record.failure in REJECTIONS and not record.server_name
    if not (for_name or target.verdict):
        return record
    again = target if for_name else replace(target, verdict=record)
    if quota is None:
        surveyed = await check(again)
    else:
        async with quota.place(target.ip, for_name) as granted:
            surveyed = await check(again) if granted else record
            if surveyed.verified:
                await quota.give_back(target.ip)
    return replace(surveyed, retry=True) if record.retry and surveyed.conclusive else surveyed
