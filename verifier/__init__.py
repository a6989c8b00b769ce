"""Asks an endpoint which DNS transports it supports. `verifier.verify.verify` does the work."""

from typing import TYPE_CHECKING

from blocklists.exports import on_first_use

if TYPE_CHECKING:
    from verifier.record import Endpoint as Endpoint
    from verifier.record import Failure as Failure
    from verifier.record import Record as Record
    from verifier.record import Stage as Stage
    from verifier.record import Status as Status
    from verifier.settings import VerifySettings as VerifySettings
else:
    __all__, __getattr__ = on_first_use(
        __name__,
        {
            "record": "Endpoint Failure Record Stage Status",
            "settings": "VerifySettings",
        },
    )
