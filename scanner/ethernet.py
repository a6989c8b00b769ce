"""Finds the gateway's MAC address and makes the template for our frames. Importing it loads scapy."""

from scapy.config import conf
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptSrcLLAddr, IPv6
from scapy.layers.l2 import ARP, Ether
from scapy.sendrecv import srp1

from blocklists.addresses import Address
from scanner.errors import ScanError
from scanner.probes import PROBE_SIZE

_TRIES = 3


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
    for _ in range(_TRIES):
        answer = srp1(query, iface=interface, timeout=1, promisc=False, verbose=False)
        if answer is not None and ARP in answer:
            return str(answer[ARP].hwsrc)
        if answer is not None and ICMPv6ND_NA in answer:
            return str(getattr(answer, "lladdr", answer.src))
    raise ScanError(
        f"the gateway {gateway} on {interface} does not answer; check the link, or give --gateway-mac"
    )
