"""What a scanner says about one port of one address."""

from enum import StrEnum
from typing import NamedTuple


class Reply(StrEnum):
    """Each value says why such a row is left out. They go from the best to the worst."""

    UDP = ""
    NO_DOQ = "it replied, but reports no DoQ session"
    ERROR = "it records an error"
    OTHER = "it is a reply over TCP or another protocol, and not over UDP"
    NONE = "it reports no reply, or a closed port"


class Result(NamedTuple):
    address: str
    port: object  # as the tool wrote it; None if it gave none
    reply: Reply
    unclear: str = ""  # a cell that may record a failure, and that cannot be judged


def reply_of(protocol: object, state: object) -> Reply:
    if str(state).lower() != "open":  # nmap's "open|filtered" is silence
        return Reply.NONE
    return Reply.UDP if str(protocol).lower() == "udp" else Reply.OTHER
