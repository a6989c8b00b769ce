"""Finds QUIC endpoints without keeping state for any target."""

from typing import TYPE_CHECKING

from blocklists.exports import on_first_use

if TYPE_CHECKING:
    from scanner.plan import Plan as Plan
    from scanner.plan import make_plan as make_plan
    from scanner.scan import Scan as Scan
    from scanner.settings import ScanSettings as ScanSettings
    from scanner.updates import Counters as Counters
    from scanner.updates import Responder as Responder
    from scanner.updates import Update as Update
else:
    __all__, __getattr__ = on_first_use(
        __name__,
        {
            "plan": "Plan make_plan",
            "scan": "Scan",
            "settings": "ScanSettings",
            "updates": "Counters Responder Update",
        },
    )
