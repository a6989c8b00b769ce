"""Works out from a host's description what a verification of it must find."""

from typing import Any, NamedTuple

from cryptography.hazmat.primitives import hashes

from doqscan.lab.certificates import issue
from doqscan.lab.habits import audit_truth
from doqscan.lab.hosts import DOX, IDLE_SECONDS, Certificate, Fault, Host, Service, Web
from scanner.quic import DOQ_ALPNS, V1, version_name
from verifier.clients.drafts import VERSIONS
from verifier.record import OTHER_PROTOCOLS, Failure, Framing, Problem, Stage, Status
from verifier.text import clean

Json = dict[str, Any]


class Outcome(NamedTuple):
    status: Status
    failure: Failure | None = None
    stage: Stage | None = None


_SILENCE = Outcome(Status.FAILED, Failure.TIMEOUT, Stage.CONNECT)
_NOT_QUIC = Outcome(Status.FAILED, Failure.BAD_RESPONSE, Stage.HANDSHAKE)
_NO_VERSION = Outcome(Status.FAILED, Failure.NO_COMMON_VERSION, Stage.HANDSHAKE)
_NOT_DOQ = {
    Service.HTTP3: Outcome(Status.FAILED, Failure.NO_COMMON_ALPN, Stage.HANDSHAKE),
    Service.ECHO: _NOT_QUIC,
    Service.PLAIN_DNS: _NOT_QUIC,
    Service.NOISE: _NOT_QUIC,
    Service.SILENT: _SILENCE,
    Service.VERSION_LOOP: _NO_VERSION,
}
_FAULTS = {
    Fault.MUTE: Failure.TIMEOUT,
    Fault.DRIP: Failure.TIMEOUT,
    Fault.ENDLESS: Failure.TOO_LARGE,
    Fault.RESET: Failure.CLOSED,
    Fault.OTHER_QUESTION: Failure.BAD_RESPONSE,
    Fault.GARBAGE: Failure.BAD_RESPONSE,
}
_NOT_DOH = {Web.ALWAYS_OK: Failure.BAD_RESPONSE, Web.REDIRECT: Failure.HTTP_ERROR}


def truth(host: Host) -> list[Json]:
    """For each of the host's DoQ ports, the fields of its verification record that are certain.

    The extra field `lab` tells what kind of host it is, and what --audit would find.
    """
    result = outcome(host, "doq")
    found = result._asdict()
    if result.status is not Status.FAILED:
        found |= _session(host, answered=result.failure is None)
    found["protocols"] = {protocol: _other_protocol(host, protocol) for protocol in OTHER_PROTOCOLS}
    found["dox"] = all(outcome(host, protocol).failure is None for protocol in ("doq", *DOX))
    found["lab"] = {
        "kind": host.kind,
        "probes": _probes(host),
        "tls_version": _tls_version(host),
        "large_certificate": host.certificate.large,
        "ddr": has_own_ddr(host),
        "audit": audit_truth(host) if result.status is Status.RESOLVES else None,
    }
    return [{"ip": host.ip, "port": port, **found} for port in host.ports]


def has_own_ddr(host: Host) -> bool:
    return host.ddr and not host.relays_ddr and host.ddr_hint is None


def outcome(host: Host, protocol: str) -> Outcome:
    if setback := _doq_setback(host) if protocol == "doq" else _other_setback(host, protocol):
        return setback
    if host.fault in _FAULTS:
        return Outcome(Status.HANDSHAKE, _FAULTS[host.fault], Stage.QUERY)
    return Outcome(Status.RESOLVES if host.recursive else Status.ANSWERED)


def _doq_setback(host: Host) -> Outcome | None:
    if host.service is not Service.DOQ:
        return _NOT_DOQ[host.service]
    if not set(host.versions) & set(VERSIONS):
        return _NO_VERSION
    if host.needs_name and not (has_own_ddr(host) or "dot" in host.protocols):
        return Outcome(Status.FAILED, Failure.TLS_ERROR, Stage.HANDSHAKE)
    return None


def _other_setback(host: Host, protocol: str) -> Outcome | None:
    if protocol not in host.protocols:
        return Outcome(Status.FAILED, Failure.REFUSED, Stage.CONNECT)
    if protocol in ("doh", "doh3") and host.web in _NOT_DOH:
        return Outcome(Status.HANDSHAKE, _NOT_DOH[host.web], Stage.QUERY)
    if protocol == "do53_udp" and host.fault in _FAULTS:
        wrong = _FAULTS[host.fault] is Failure.BAD_RESPONSE
        return Outcome(Status.FAILED, Failure.BAD_RESPONSE, Stage.QUERY) if wrong else _SILENCE
    return None


def _session(host: Host, answered: bool) -> Json:
    versions = [version_name(version) for version in VERSIONS if version in host.versions]
    found: Json = {
        "quic_version": versions[0],
        "alpn": host.alpns[0],
        "idle_timeout": IDLE_SECONDS,
        "quic_library": "aioquic",
        "asks_client_certificate": host.asks_for_certificate,
        "certificate": _certificate(host.certificate, host.ip),
    }
    if not host.retry_once:  # then it depends on who came first
        found["retry"] = host.retry
    if answered:
        found |= {
            "versions": versions,
            "alpns": [alpn for alpn in DOQ_ALPNS if alpn in host.alpns],
            "framing": Framing.PREFIXED if host.is_prefixed(host.alpns[0]) else Framing.UNPREFIXED,
            "resumption": host.resumption,
            "zero_rtt": host.resumption and host.zero_rtt,
            "new_token": host.new_token,
            "post_quantum": host.post_quantum,
            "amplification_limited": host.certificate.large and not host.retry,
        }
    return found


def _certificate(description: Certificate, ip: str) -> Json:
    certificate = issue(description)
    return {
        "sha256": certificate.fingerprint(hashes.SHA256()).hex(),
        "names": [clean(name) for name in description.all_names],
        "not_after": f"{certificate.not_valid_after_utc:%Y-%m-%dT%H:%M:%SZ}",
        "trusted": _problem(description) is None,
        "problem": _problem(description),
        "valid_for_address": ip in description.addresses,
    }


def _problem(description: Certificate) -> Problem | None:
    if description.chainless:
        return Problem.UNKNOWN_ISSUER
    if not description.trusted:
        return Problem.SELF_SIGNED
    return Problem.EXPIRED if description.expired else None


def _other_protocol(host: Host, protocol: str) -> Json:
    result = outcome(host, protocol)
    if result.failure:
        return result._asdict()

    details: dict[str, Json] = {
        "do53_udp": {"port": host.do53_port},
        "do53_tcp": {"port": host.do53_port, "keepalive": host.keepalive, "fast_open": host.fast_open},
        "dot": {"port": host.dot_port, "keepalive": host.keepalive, "tls_version": _tls_version(host)},
        "doh": {
            "port": host.doh_port,
            "path": host.doh_path,
            "tls_version": _tls_version(host),
            "http_version": "2" if host.http2 else "1.1",
        },
        "doh3": {"port": host.doh_port, "path": host.doh_path},
    }
    return result._asdict() | details[protocol]


def _tls_version(host: Host) -> str:
    return "1.2" if host.tls12 else "1.3"


def _probes(host: Host) -> list[str]:
    """The scanner's probes that draw a valid reply."""
    if host.service is Service.VERSION_LOOP:
        return ["reserved", "initial"]
    if host.service not in (Service.DOQ, Service.HTTP3):
        return []
    replies = {
        "zero": host.answers_zero,
        "reserved": not host.ignores_reserved,
        "initial": V1 in host.versions or not host.ignores_reserved,
    }
    return [probe for probe, replied in replies.items() if replied]
