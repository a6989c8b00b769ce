"""Finds the gateway's MAC address and makes the template for our frames. Importing it loads scapy."""

from ipaddress import IPv6Address

from scapy.config import conf
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptSrcLLAddr, IPv6
from scapy.layers.l2 import ARP, Ether
from scapy.packet import Packet

from blocklists.addresses import Address
from scanner.errors import ScanError
from scanner.probes.kinds import PROBE_SIZE

_TRIES = 3
_ARP_REPLY = 2


def frame_template(source_mac: str, gateway_mac: str, source: Address) -> bytes:
    """The headers of a frame whose ports, destination and payload are all zeros, with their checksums."""
    # Every address is spelled out: scapy would send a query for one that is missing.
    ip = (
        IP(src=str(source), dst="0.0.0.0", flags="DF")
        if source.version == 4
        else IPv6(src=str(source), dst="::")
    )
    frame = Ether(src=source_mac, dst=gateway_mac) / ip / UDP(sport=0, dport=0) / bytes(PROBE_SIZE)
    return bytes(frame)[:-PROBE_SIZE]


def find_gateway_mac(interface: str, source_mac: str, source: Address, gateway: Address) -> str:
    if gateway.version == 4:
        query = Ether(src=source_mac, dst="ff:ff:ff:ff:ff:ff")
        query /= ARP(hwsrc=source_mac, psrc=str(source), pdst=str(gateway))
    else:
        suffix = gateway.packed[-3:]
        query = Ether(src=source_mac, dst=f"33:33:ff:{suffix.hex(':')}")
        query /= IPv6(src=str(source), dst=f"ff02::1:ff{suffix[:1].hex()}:{suffix[1:].hex()}", hlim=255)
        query /= ICMPv6ND_NS(tgt=str(gateway)) / ICMPv6NDOptSrcLLAddr(lladdr=source_mac)
    conf.ifaces.reload()  # scapy lists them once, on import
    with conf.L2socket(iface=interface, promisc=False) as link:
        for _ in range(_TRIES):
            link.send(query)
            for answer in link.sniff(count=1, timeout=1, lfilter=lambda frame: _mac_of(gateway, frame)):
                return str(_mac_of(gateway, answer))
    raise ScanError(
        f"the gateway {gateway} on {interface} does not answer; check the link, or give --gateway-mac"
    )


def _mac_of(gateway: Address, frame: Packet) -> str | None:
    if ARP in frame and frame[ARP].op == _ARP_REPLY and frame[ARP].psrc == str(gateway):
        return str(frame[ARP].hwsrc)
    if ICMPv6ND_NA in frame and IPv6Address(frame[ICMPv6ND_NA].tgt) == gateway:
        return str(getattr(frame, "lladdr", frame.src))
    return None
