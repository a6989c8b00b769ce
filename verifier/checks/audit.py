"""Puts the control questions to one endpoint, and asks again whatever would count against it."""

import asyncio
import secrets
from dataclasses import dataclass, field, replace
from time import monotonic
from typing import Any

import dns.message
import dns.rcode

from verifier.answers import read_answer
from verifier.attempts.single import Attempt, Budget, Dialer
from verifier.attempts.turns import Turn
from verifier.audit.controls import ABSENT_DIGITS, ABSENT_PREFIX, MAX_QUESTIONS, Controls, Question
from verifier.audit.verdicts import audit_from, is_right
from verifier.clients import Client, Link
from verifier.messages import Query, make_query
from verifier.record import Audit, Control, ControlResponse

LONGEST = 3  # timeouts
_MAX_TRIES = 3
_PAUSE = 0.2  # seconds before asking again, so that one hiccup does not spoil both tries
_PACKET = 640  # bytes of queries that surely fit one. A server that reads a stream once needs each whole.
_PATIENCE = 0.9  # of a timeout, for each round. A question that hangs must not end the connection.
# One for the process: resolvers with a common upstream then cost the zone's servers one query between them.
_ABSENT_LABEL = ABSENT_PREFIX + secrets.token_hex(ABSENT_DIGITS // 2)


def offers_recursion(attempt: Attempt) -> bool:
    answer = attempt.answer
    return answer is not None and "ra" in answer.flags and attempt.rcode != "REFUSED"


@dataclass
class _Tries:
    question: Question
    responses: list[ControlResponse] = field(default_factory=list)  # one for each time that it was asked

    @property
    def is_settled(self) -> bool:
        if not self.responses:
            return False
        *earlier, last = (each.right for each in self.responses)
        # SERVFAIL is the right response to the bogus name, but also what a loss further upstream gives.
        at_once = last is True and self.question.control is not Control.BOGUS
        return at_once or last in earlier

    @property
    def result(self) -> ControlResponse:
        last = self.responses[-1] if self.responses else self.blank()
        return replace(last, tries=len(self.responses), right=last.right if self.is_settled else None)

    @property
    def query(self) -> Query:
        control, name = self.question[:2]
        name = f"{_ABSENT_LABEL}.{name}" if control is Control.ABSENT else name
        return make_query(name, "A", ident=0, padded=True, keepalive=False, cd=control is Control.BOGUS_CD)

    def blank(self, **seen: Any) -> ControlResponse:
        control, name, category, _ = self.question
        return ControlResponse(control=control, name=name, category=category, **seen)


class Auditor:
    def __init__(self, controls: Controls, allow_reserved: bool) -> None:
        self._tries = [_Tries(question) for question in controls.questions]
        self._allow_reserved = allow_reserved
        self._left = 0.0  # seconds

    async def audit(self, dialer: Dialer, first: Attempt, budget: Budget, turn: Turn) -> Audit:
        """A second connection is made only if the first broke, or had no room to confirm a wrong response."""
        options = first.call.options
        call = replace(
            first.call,
            session=replace(first.client.session, ticket=None, token=b""),
            options=replace(options, watch_amplification=False),
            question=None,
            wants_ticket=False,
            talk=self._talk,
        )
        self._left = allowed = min(budget.left, LONGEST * options.timeout)
        for _ in range(2):
            attempt = await dialer.attempt(call, Budget(self._left), turn)
            if not attempt.client.established:
                self._left -= attempt.client.link.elapsed
            if not (self._due() if attempt.error else self._could_learn_more()):
                break
        budget.left -= allowed - max(self._left, 0)
        return audit_from([each.result for each in self._tries if self._is_needed(each)])

    def _could_learn_more(self) -> bool:
        """Not from a resolver that has failed on every name."""
        plain = (each for each in self._tries if each.question.control is not Control.BOGUS)
        works = any(response.right is not None for each in plain for response in each.responses)
        return works and any(
            not each.responses or each.responses[-1].right is not None for each in self._due()
        )

    def _is_needed(self, tries: _Tries) -> bool:
        # It comes last, and only after SERVFAIL: a careless cache would give its answer to the other.
        if tries.question.control is not Control.BOGUS_CD:
            return True
        return any(each.question.control is Control.BOGUS and each.result.right for each in self._tries)

    def _due(self) -> list[_Tries]:
        """Those without any usable response come last."""
        unsettled = (each for each in self._tries if not each.is_settled and len(each.responses) < _MAX_TRIES)
        due = filter(self._is_needed, unsettled)
        return sorted(due, key=lambda each: bool(each.responses) and each.responses[-1].right is None)

    async def _talk(self, client: Client[Link]) -> None:
        assert client.started is not None
        end, room = client.started + self._left, MAX_QUESTIONS
        while (due := self._due()[:room]) and monotonic() < end:
            if any(each.responses for each in due):
                await client.flush()  # what we owe in acknowledgements
                await asyncio.sleep(min(_PAUSE, client.options.timeout / 10))
            room -= len(due)
            try:
                await self._round(client, due, min(end, monotonic() + _PATIENCE * client.options.timeout))
            finally:
                self._left = end - monotonic()

    async def _round(self, client: Client[Link], due: list[_Tries], until: float) -> None:
        waiting: dict[int, _Tries] = {}
        client.link.renew()
        while (due or waiting) and monotonic() < until:
            queued = 0
            while due and client.has_room:
                query = due[0].query
                if queued + len(query.wire) > _PACKET:
                    await client.flush()
                    queued = 0
                queued += len(query.wire)
                waiting[client.submit(query)] = tries = due.pop(0)
                tries.responses.append(tries.blank())
            await client.flush()
            await client.collect(until)
            for stream, outcome in client.finished:
                if (asked := waiting.pop(stream, None)) and isinstance(outcome, dns.message.Message):
                    asked.responses[-1] = self._judged(asked, outcome)
            client.finished.clear()

    def _judged(self, tries: _Tries, response: dns.message.Message) -> ControlResponse:
        rcode, answer = dns.rcode.to_text(response.rcode()), read_answer(response)
        return tries.blank(
            rcode=rcode,
            addresses=answer.addresses,
            extended_errors=answer.extended_errors,
            right=is_right(tries.question, rcode, answer, self._allow_reserved),
        )
