"""One timed page load, or one that failed."""

from dataclasses import dataclass, fields
from datetime import datetime
from enum import StrEnum

from blocklists.addresses import Address
from blocklists.errors import DoqscanError
from doqscan.campaigns.kind import Row
from verifier.text import clean


class Cause(StrEnum):
    """Why a load failed."""

    DNS_ERROR = "dns_error"
    EXCLUDED = "excluded"
    CERTIFICATE_ERROR = "certificate_error"
    NETWORK_ERROR = "network_error"
    HTTP_ERROR = "http_error"
    TIMEOUT = "timeout"
    DIALOG = "dialog"
    DOWNLOAD = "download"
    CRASHED = "crashed"


class LoadFailed(DoqscanError):
    def __init__(self, cause: Cause, detail: str) -> None:
        self.cause, self.detail = cause, clean(detail)
        super().__init__(self.detail)


@dataclass(frozen=True, kw_only=True)
class Load(Row):
    """Times are in milliseconds from the start of the navigation. What did not happen is None."""

    time: datetime
    vantage: str
    url: str
    ip: Address
    port: int
    protocol: str
    fcp_ms: float | None = None  # First Contentful Paint
    plt_ms: float | None = None  # Page Load Time
    queries: int | None = None
    dns_ms: float | None = None  # how long at least one query was waiting for its answer
    resumed: bool = False  # these two are of the first connection to the resolver
    zero_rtt: bool = False
    failure: Cause | None = None
    detail: str | None = None
    names: int | None = None  # that the queries were for
    connections: int | None = None  # to the resolver
    withheld: int | None = None  # addresses in the answers that the gate kept from the browser
    failed_requests: int | None = None  # for parts of the page
    final_url: str | None = None  # after redirects
    round: int
    position: int  # among the loads of this page, resolver and protocol in the round
    method: str
    browser: str  # its version


COLUMNS = tuple(item.name for item in fields(Load))
