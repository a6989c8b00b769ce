"""Hands batches of datagrams to the kernel with `sendmmsg`, as whole frames or through a UDP socket."""

import ctypes
import socket
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blocklists.origin import FAMILIES
from blocklists.spans import V4, Addresses
from scanner.network.sockets import Outlet
from scanner.probes.kinds import PROBE_SIZE
from scanner.probes.payloads import Payloads
from scanner.targets.permutation import Numbers

CAPACITY = 16384  # packets in one load

_IOVEC = np.dtype([("base", np.uintp), ("length", np.uintp)])
_MSGHDR = np.dtype(
    [
        *(("name", np.uintp), ("name_length", np.uint32)),
        *(("parts", np.uintp), ("part_count", np.uintp)),
        *(("control", np.uintp), ("control_length", np.uintp)),
        ("flags", np.int32),
    ],
    align=True,
)
_MMSGHDR = np.dtype([("header", _MSGHDR), ("sent", np.uint32)], align=True)
_IP_PKTINFO = 8

_sendmmsg = ctypes.CDLL(None, use_errno=True).sendmmsg
_sendmmsg.argtypes = (ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int)


@dataclass(frozen=True)
class Load:
    """Packets to addresses of one family."""

    addresses: Addresses
    ports: NDArray[np.uint16]
    rows: Numbers  # of the payloads; for TCP, the sequence numbers

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice | NDArray[np.bool_]) -> "Load":
        return Load(self.addresses[part], self.ports[part], self.rows[part])

    def by_payload(self) -> "Load":
        order = self.rows.astype(np.uint16).argsort(kind="stable")  # a radix sort, for 16 bits
        return Load(self.addresses.take(order), self.ports.take(order), self.rows.take(order))


class Batcher:
    """One process's use of one path. `load` lays a few thousand packets out, and `send` sends a run."""

    def __init__(self, outlet: Outlet, parts: int) -> None:
        self.path = outlet.path
        self.descriptor = outlet.descriptor
        self._messages = np.zeros(CAPACITY, _MMSGHDR)
        self._parts = np.zeros((CAPACITY, parts), _IOVEC)
        self._messages["header"]["parts"] = pointers(self._parts)
        self._messages["header"]["part_count"] = parts
        self._first_message = self._messages.ctypes.data
        if not self.path.template:
            self._name_destinations()

    def load(self, load: Load) -> None:
        if not self.path.template:
            self._names["address"][: len(load)] = load.addresses

    def send(self, start: int, count: int) -> int:
        """How many left, or minus the error number if the first could not. Never waits."""
        messages = self._first_message + start * _MMSGHDR.itemsize
        sent: int = _sendmmsg(self.descriptor, messages, count, socket.MSG_DONTWAIT)
        return sent if sent >= 0 else -ctypes.get_errno()

    def _name_destinations(self) -> None:
        address, size = ((">u4", 4), 16) if self.path.version == 4 else (("S16", 8), 28)
        self._names = records(bytes(size), family=("=u2", 0), port=(">u2", 2), address=address)
        self._names["family"] = FAMILIES[self.path.version]
        header = self._messages["header"]
        header["name"], header["name_length"] = pointers(self._names), size
        if self.path.interface or self.path.source:
            # Binding would do the same, but would draw the replies away from the listener.
            self._control = np.frombuffer(self._packet_info(), np.uint8)
            header["control"], header["control_length"] = self._control.ctypes.data, len(self._control)

    def _packet_info(self) -> bytes:
        index = socket.if_nametoindex(self.path.interface) if self.path.interface else 0
        source = self.path.source.packed if self.path.source else b""
        if self.path.version == 4:
            level, kind, info = socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("I4s4x", index, source)
        else:
            level, kind, info = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, struct.pack("16sI", source, index)
        message = struct.pack("Nii", socket.CMSG_LEN(len(info)), level, kind) + info
        return message.ljust(socket.CMSG_SPACE(len(info)), b"\x00")


class UdpBatcher(Batcher):
    def __init__(self, outlet: Outlet, payloads: Payloads) -> None:
        super().__init__(outlet, parts=1)
        self._payloads = payloads
        self._parts["length"] = PROBE_SIZE

    def load(self, load: Load) -> None:
        super().load(load)
        self._names["port"][: len(load)] = load.ports
        self._parts["base"][: len(load), 0] = self._payloads.pointers(load.rows)


class PacketBatcher(Batcher):
    def __init__(self, outlet: Outlet, payloads: Payloads) -> None:
        super().__init__(outlet, parts=2)
        self._payloads = payloads
        template = self.path.template
        assert template
        size = len(template)
        fields = {"source_port": (">u2", size - 8), "port": (">u2", size - 6), "udp_sum": (">u2", size - 2)}
        if self.path.version == 4:
            fields |= {"ip_sum": (">u2", 24), "address": (">u4", 30)}
        else:
            fields["address"] = ("S16", 38)
        self._headers = records(template, **fields)
        self._headers["source_port"] = outlet.port
        self._parts["base"][:, 0], self._parts["length"] = pointers(self._headers), (size, PROBE_SIZE)
        # The sums of what all frames have in common: a checksum is the complement of the sum.
        self._udp_sum = np.uint32(0xFFFF - int.from_bytes(template[-2:]) + outlet.port)
        self._ip_sum = np.uint32(0xFFFF - int.from_bytes(template[24:26]))

    def load(self, load: Load) -> None:
        self._parts["base"][: len(load), 1] = self._payloads.pointers(load.rows)
        headers = self._headers[: len(load)]
        headers["address"], headers["port"] = load.addresses, load.ports
        sums = address_sums(load.addresses)
        if self.path.version == 4:
            headers["ip_sum"] = ~folded(sums + self._ip_sum)
        checksums = ~folded(sums + load.ports + self._payloads.sums(load.rows) + self._udp_sum)
        checksums[checksums == 0] = 0xFFFF  # in UDP, 0 means "no checksum"
        headers["udp_sum"] = checksums


def open_batcher(outlet: Outlet, payloads: Payloads) -> Batcher:
    return PacketBatcher(outlet, payloads) if outlet.path.template else UdpBatcher(outlet, payloads)


def records(template: bytes, **fields: tuple[str, int]) -> NDArray[Any]:
    """A copy of the template for each packet of a load. Each field is its format and its offset."""
    formats, offsets = zip(*fields.values(), strict=True)
    layout = {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": len(template)}
    return np.frombuffer(bytearray(template * CAPACITY), np.dtype(layout))  # type: ignore[call-overload]


def pointers(array: NDArray[Any]) -> NDArray[np.uintp]:
    return np.arange(len(array), dtype=np.uintp) * np.uintp(array.strides[0]) + np.uintp(array.ctypes.data)


def address_sums(addresses: Addresses) -> NDArray[np.uint32]:
    """Of each one's 16-bit words."""
    if addresses.dtype == V4:
        return (addresses >> 16) + (addresses & 0xFFFF)
    words = np.ascontiguousarray(addresses).view(">u2").reshape(-1, 8)
    return np.asarray(words.sum(axis=1, dtype=np.uint32))


def folded(sums: NDArray[np.uint32]) -> NDArray[np.uint16]:
    sums = (sums >> 16) + (sums & 0xFFFF)
    return (sums + (sums >> 16)).astype(np.uint16)
