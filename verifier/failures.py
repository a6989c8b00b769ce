"""The two ways in which a connection ends early."""

import errno

from blocklists.errors import DoqscanError
from verifier.record import Failure, Stage
from verifier.text import clean

_BY_ERRNO = {
    errno.ECONNREFUSED: Failure.REFUSED,
    errno.ETIMEDOUT: Failure.TIMEOUT,
    **dict.fromkeys((errno.ECONNRESET, errno.ECONNABORTED, errno.EPIPE, errno.ENOTCONN), Failure.CLOSED),
    # What Linux makes of the other ICMP errors.
    **dict.fromkeys(
        (
            errno.EHOSTUNREACH,
            errno.ENETUNREACH,
            errno.EHOSTDOWN,
            errno.ENONET,
            errno.ENOPROTOOPT,
            errno.EPROTO,
            errno.EACCES,
            errno.EMSGSIZE,
        ),
        Failure.UNREACHABLE,
    ),
}


class Paused(DoqscanError):
    """The gate lets nothing out. This says nothing about the host: wait, close, and start again."""


class AttemptFailed(DoqscanError):
    final = False  # no other attempt would fare better, so a dialer raises it

    def __init__(self, failure: Failure, detail: str, *, code: int | None = None) -> None:
        self.failure = failure
        self.detail = clean(detail)
        self.errno = code
        self.stage = Stage.CONNECT  # the client that this passes through knows better
        super().__init__(self.detail)


def from_os_error(error: OSError, *, local: bool = False) -> AttemptFailed:
    failure = Failure.LOCAL_ERROR if local else _BY_ERRNO.get(error.errno or 0, Failure.LOCAL_ERROR)
    return AttemptFailed(failure, error.strerror or repr(error), code=error.errno)
