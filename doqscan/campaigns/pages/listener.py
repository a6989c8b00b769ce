"""The DoH server on loopback to which the browser sends every look-up."""

import asyncio
import base64
import hashlib
import secrets
import ssl
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import cast

import h2.config
import h2.connection
import h2.events
import h2.exceptions
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from verifier.messages import MAX_MESSAGE
from verifier.tasks import stop

ADDRESS = "127.0.0.1"
NAME = "listener.doqscan.invalid"

# Gives the response to a query, or None if it is no query.
Answerer = Callable[[bytes], Awaitable[bytes | None]]


@dataclass(frozen=True)
class Listener:
    port: int
    path: str  # a secret, so that neither a page nor another user can send queries through us
    key_digest: str  # as Chromium's --ignore-certificate-errors-spki-list takes it

    @property
    def template(self) -> str:
        return f"https://{NAME}:{self.port}{self.path}"


@asynccontextmanager
async def listening(answer: Answerer) -> AsyncIterator[Listener]:
    key, path = ec.generate_private_key(ec.SECP256R1()), f"/{secrets.token_urlsafe(16)}"
    connections: set[_Connection] = set()
    server = await asyncio.get_running_loop().create_server(
        lambda: _Connection(path.encode(), answer, connections), ADDRESS, 0, ssl=_tls_context(key)
    )
    digest = hashlib.sha256(key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
    try:
        yield Listener(server.sockets[0].getsockname()[1], path, base64.b64encode(digest.digest()).decode())
    finally:
        server.close()
        for connection in connections:
            connection.transport.abort()
        await stop([task for connection in connections for task in connection.tasks])


def _tls_context(key: ec.EllipticCurvePrivateKey) -> ssl.SSLContext:
    name, now = x509.Name.from_rfc4514_string(f"CN={NAME}"), datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=365))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(NAME)]), critical=False)
        .sign(key, hashes.SHA256())
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["h2"])  # over HTTP/1.1, no more than six look-ups would run at a time
    with tempfile.TemporaryFile(buffering=0) as file:  # `ssl` reads keys from files only
        file.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        file.write(certificate.public_bytes(Encoding.PEM))
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    return context


class _Connection(asyncio.Protocol):
    def __init__(self, path: bytes, answer: Answerer, connections: set["_Connection"]) -> None:
        self.tasks: set[asyncio.Task[None]] = set()
        self._path, self._answer, self._connections = path, answer, connections
        self._http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False))
        self._queries: dict[int, bytes] = {}

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._connections.add(self)
        self._http.initiate_connection()
        self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.discard(self)
        for task in self.tasks:
            task.cancel()

    def data_received(self, data: bytes) -> None:
        try:
            for event in self._http.receive_data(data):
                self._handle(event)
        except h2.exceptions.ProtocolError:
            self.transport.abort()
        self._flush()

    def _handle(self, event: h2.events.Event) -> None:
        match event:
            case h2.events.RequestReceived(stream_id=stream):
                if dict(event.headers).get(b":path") == self._path:
                    self._queries[stream] = b""
                else:
                    self._http.send_headers(stream, [(":status", "404")], end_stream=True)
            case h2.events.DataReceived(stream_id=stream):
                self._http.acknowledge_received_data(event.flow_controlled_length, stream)
                if stream in self._queries:
                    self._queries[stream] = (self._queries[stream] + event.data)[:MAX_MESSAGE]
            case h2.events.StreamReset(stream_id=stream):
                self._queries.pop(stream, None)
            case h2.events.StreamEnded(stream_id=stream) if stream in self._queries:
                task = asyncio.create_task(self._respond(stream, self._queries.pop(stream)))
                self.tasks.add(task)
                task.add_done_callback(self.tasks.discard)

    async def _respond(self, stream: int, query: bytes) -> None:
        response = await self._answer(query) or b""
        headers = [(":status", "200" if response else "400"), ("content-type", "application/dns-message")]
        # The browser may have given up on it. Its flow-control window is megabytes, and never in the way.
        with suppress(h2.exceptions.ProtocolError):
            self._http.send_headers(stream, headers)
            size = self._http.max_outbound_frame_size
            for start in range(0, len(response) or 1, size):
                self._http.send_data(stream, response[start : start + size], start + size >= len(response))
        self._flush()

    def _flush(self) -> None:
        if (data := self._http.data_to_send()) and not self.transport.is_closing():
            self.transport.write(data)
