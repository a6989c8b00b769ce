"""Short ways to run a scan in a test."""

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from scanner.scan import Scan
from scanner.settings import ScanSettings


def settings(*targets, **more):
    # Without root, a socket's buffer may hold under 200 probes, so tests keep to a low rate.
    defaults = {"ports": (853,), "probes": ("initial",), "rate": 1000, "cooldown": 0.5}
    return ScanSettings(AddressSet.of(*targets), **defaults | more)


def scan(*targets, blocklists=(), contact=None, **more):
    return Scan(settings(*targets, **more), Gate(allow_reserved=True, blocklists=blocklists, contact=contact))


async def finish(scan, each=lambda update: None):
    updates = []
    async for update in scan.updates():
        updates.append(update)
        each(update)
    return updates


def found(updates):
    return sorted((str(one.ip), one.port, one.probe) for update in updates for one in update.responders)


def ips(*targets):
    return sorted(map(str, AddressSet.of(*targets).addresses()))
