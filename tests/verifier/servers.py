"""Small servers in the test's own event loop, which record what the verifier does to them."""

import asyncio
import datetime
import functools
import ssl
import tempfile
import time
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from ipaddress import ip_address

import dns.flags
import dns.message
import dns.rrset
from aioquic.buffer import Buffer
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.packet import encode_quic_version_negotiation, pull_quic_header
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from blocklists.gate import Gate
from scanner.quic import V1
from verifier.clients.drafts import DraftConnection
from verifier.record import Endpoint
from verifier.settings import VerifySettings
from verifier.verify import verify

LOOPBACK = "127.0.0.1"
DER = serialization.Encoding.DER


def endpoint(ip, port=853):
    return Endpoint(ip_address(ip), port)


async def verified(*endpoints, gate=None, **settings):
    settings = VerifySettings(**{"protocols": ("doq",)} | settings)
    return [record async for record in verify(endpoints, settings, gate or Gate(allow_reserved=True))]


def make_certificate(name="dns.example.test", sans=None, *, key=None, issuer=None, ca=False, days=(-1, 30)):
    """A (certificate, key), signed by `issuer`, which is another such pair, or else by itself."""
    key = key or ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer_name, signer = (issuer[0].subject, issuer[1]) if issuer else (subject, key)
    start, end = (datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=day) for day in days)
    builder = x509.CertificateBuilder(issuer_name, subject, key.public_key(), 1000, start, end)
    builder = builder.add_extension(x509.BasicConstraints(ca, None), True)
    if sans := [x509.DNSName(name)] if sans is None else sans:
        builder = builder.add_extension(x509.SubjectAlternativeName(sans), False)
    digest = None if isinstance(signer, ed25519.Ed25519PrivateKey) else hashes.SHA256()
    return builder.sign(signer, digest), key


usual_certificate = functools.cache(make_certificate)


def answer_to(wire):
    response = dns.message.make_response(dns.message.from_wire(wire), recursion_available=True)
    response.answer.append(dns.rrset.from_text(response.question[0].name, 60, "IN", "A", "127.0.9.9"))
    return response


def framed(wire):
    return len(wire).to_bytes(2) + wire


def proper_reply(stream_data):
    return framed(answer_to(stream_data[2:]).to_wire())


@dataclass
class Visit:
    quic: DraftConnection
    opened: float = field(default_factory=time.monotonic)
    closed: float | None = None
    queries: list[bytes] = field(default_factory=list)


@dataclass
class DoqServer(asyncio.DatagramProtocol):
    """`reply` maps a stream's bytes to those of the answer, or to None. It never retransmits."""

    reply: object = proper_reply
    versions: tuple = (V1,)
    alpns: tuple = ("doq",)
    certificate: tuple = field(default_factory=usual_certificate)
    intermediates: tuple = ()
    mute: bool = False  # sends nothing at all
    negotiates: bool = True
    fin: bool = True
    visits: dict = field(default_factory=dict)
    arrivals: list = field(default_factory=list)

    def connection_made(self, transport):
        self.transport = transport
        self.endpoint = endpoint(*transport.get_extra_info("sockname")[:2])

    def datagram_received(self, data, address):
        self.arrivals.append(now := time.monotonic())
        header = pull_quic_header(Buffer(data=data), 8)
        if header.version not in (None, *self.versions):
            if self.negotiates and not self.mute:
                ids = header.destination_cid, header.source_cid
                self.transport.sendto(encode_quic_version_negotiation(*ids, self.versions), address)
            return
        if address not in self.visits:
            self.visits[address] = Visit(self._accept(header))
        visit = self.visits[address]
        visit.quic.receive_datagram(data, address, now)
        for event in iter(visit.quic.next_event, None):
            if isinstance(event, events.StreamDataReceived) and event.end_stream:
                visit.queries.append(event.data)
                if (reply := self.reply(event.data)) is not None and not visit.quic.is_closing():
                    visit.quic.send_stream_data(event.stream_id, reply, self.fin)
        if visit.quic.is_closing():
            visit.closed = visit.closed or now
        visit.quic._loss._pacer.packet_time = None
        for datagram, _ in [] if self.mute else visit.quic.datagrams_to_send(now):
            self.transport.sendto(datagram, address)

    def _accept(self, header):
        configuration = QuicConfiguration(
            is_client=False,
            alpn_protocols=list(self.alpns),
            supported_versions=list(self.versions),
            certificate=self.certificate[0],
            certificate_chain=list(self.intermediates),
            private_key=self.certificate[1],
        )
        return DraftConnection(
            configuration=configuration, original_destination_connection_id=header.destination_cid
        )


@dataclass
class UdpServer(asyncio.DatagramProtocol):
    """`reply` maps a datagram to a list of them."""

    reply: object = lambda data: [answer_to(data).to_wire()]
    received: list = field(default_factory=list)

    def connection_made(self, transport):
        self.transport = transport
        self.endpoint = endpoint(*transport.get_extra_info("sockname")[:2])

    def datagram_received(self, data, address):
        self.received.append(data)
        for datagram in self.reply(data):
            self.transport.sendto(datagram, address)


@asynccontextmanager
async def listening(server, ip=LOOPBACK, port=0):
    loop = asyncio.get_running_loop()
    transport, _ = await loop.create_datagram_endpoint(lambda: server, local_addr=(ip, port))
    try:
        yield server
    finally:
        transport.close()
        await asyncio.sleep(0)


def tls_context(*alpns, certificate=None):
    certificate, key = certificate or usual_certificate()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    pem = serialization.Encoding.PEM
    with tempfile.NamedTemporaryFile() as file:
        file.write(certificate.public_bytes(pem))
        file.write(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
        file.flush()
        context.load_cert_chain(file.name)
    context.set_alpn_protocols(alpns)
    return context


async def speak_dns(reader, writer):
    while True:
        query = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
        writer.write(framed(answer_to(query).to_wire()))


@asynccontextmanager
async def accepting(talk=speak_dns, context=None, ip=LOOPBACK, port=0):
    """A TCP server. Yields its endpoint."""
    talking = set()

    async def guarded(reader, writer):
        talking.add(asyncio.current_task())
        try:
            await talk(reader, writer)
        except (asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
            pass
        finally:
            writer.close()

    server = await asyncio.start_server(guarded, ip, port, ssl=context)
    try:
        yield endpoint(ip, server.sockets[0].getsockname()[1])
    finally:
        server.close()
        for task in talking:
            task.cancel()
        await asyncio.gather(*talking)
