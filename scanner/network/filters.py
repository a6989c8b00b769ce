"""Socket filters in classic BPF, so that the kernel hands over only what may answer our packets."""

import ctypes
import socket
import struct
from contextlib import suppress

from scanner.probes.syn import ACCEPTING, FLAGS_AT, JUDGED_FLAGS

_SO_ATTACH_FILTER = 26
_WORD, _HALF, _BYTE, _HALF_AFTER_X, _BYTE_AFTER_X = 0x20, 0x28, 0x30, 0x48, 0x50
_X_IS, _X_IS_IP_LENGTH, _AND, _IF_EQUAL, _RETURN = 0x01, 0xB1, 0x54, 0x15, 0x06

# The instructions that load a value, each with its operand, and the value that it must be.
_Test = tuple[list[tuple[int, int]], int]


def pass_nothing(opened: socket.socket) -> None:
    _attach(opened, [(_RETURN, 0, 0, 0)])


def pass_replies(opened: socket.socket, version: int, protocol: int, port: int, address: bytes = b"") -> None:
    """Only datagrams to our port, or segments to it that accept a SYN. A packet socket needs our address."""
    tests: list[_Test] = [
        ([(_WORD, (16 if version == 4 else 24) + at)], int.from_bytes(address[at : at + 4]))
        for at in range(0, len(address), 4)
    ]
    if version == 4:
        tests += [([(_BYTE, 9)], protocol), ([(_HALF, 6), (_AND, 0x1FFF)], 0)]  # not a later fragment
        find_transport = (_X_IS_IP_LENGTH, 0)
    elif opened.family == socket.AF_PACKET:
        tests.append(([(_BYTE, 6)], protocol))
        find_transport = (_X_IS, 40)
    else:
        find_transport = (_X_IS, 0)  # a raw IPv6 socket gets no IP header
    tests.append(([find_transport, (_HALF_AFTER_X, 2)], port))
    if protocol == socket.IPPROTO_TCP:
        tests.append(([(_BYTE_AFTER_X, FLAGS_AT), (_AND, JUDGED_FLAGS)], ACCEPTING))
    program = []
    for loads, expected in tests:
        program += [(code, 0, 0, operand) for code, operand in loads]
        program += [(_IF_EQUAL, 1, 0, expected), (_RETURN, 0, 0, 0)]
    _attach(opened, [*program, (_RETURN, 0, 0, 0xFFFF)])
    with suppress(BlockingIOError):
        while True:  # what came before the filter
            opened.recv(1, socket.MSG_DONTWAIT)


def _attach(opened: socket.socket, program: list[tuple[int, int, int, int]]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    opened.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
    )
