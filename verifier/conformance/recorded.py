"""The checks that need only a record. None means that the record does not say.

The view findings_weekly states these rules again in SQL, and a test holds the two together.
"""

from datetime import timedelta

from scanner.quic import STANDARD_PORT, V1, version_name
from verifier.conformance.findings import CheckSettings, Outcome, failed, passed, warned
from verifier.record import OUR_FAILURES, Certificate, Failure, Framing, Problem, Record, Status

ALPN = "doq"
LEAST_TICKET_LIFETIME = 2 * 3600  # OpenSSL's default; the RFC's example is six hours

_GIVE_NAME = "If the server goes by a name, give it: quic://NAME, or ADDRESS#NAME."
_LISTEN = "See that the server listens on this UDP port, and that the firewall lets UDP in, not only TCP."
_NO_SESSION = {
    Failure.TIMEOUT: ("no handshake in time", _LISTEN),
    Failure.REFUSED: ("nothing takes connections here", _LISTEN),
    Failure.UNREACHABLE: ("the address cannot be reached", "See to the route, and to the firewall."),
    Failure.NO_COMMON_VERSION: ("no common QUIC version", "Upgrade the server to one with QUIC version 1."),
    Failure.NO_COMMON_ALPN: ("QUIC, but not DoQ", "Enable DoQ on this port; it may be serving HTTP/3."),
    Failure.BAD_RESPONSE: ("not a QUIC server", "See which program listens on this UDP port."),
    Failure.EXCLUDED: (
        "nothing was sent",
        "A private or loopback address needs --allow-reserved. `doqscan optout check` names the entry.",
    ),
    Failure.LOCAL_ERROR: ("this machine could not send", "See to this machine's network."),
}
_UNTRUSTED = {
    Problem.EXPIRED: "Renew the certificate, and have the server load it.",
    Problem.NOT_YET_VALID: "See to this machine's clock, or serve the previous certificate until then.",
    Problem.SELF_SIGNED: "Get a certificate from a public CA, or give this one with --ca-file.",
    Problem.UNKNOWN_ISSUER: (
        "Send the intermediate certificates too (fullchain.pem). For a private CA, give --ca-file."
    ),
    Problem.WRONG_USAGE: "Get a certificate whose whole chain may be used for TLS servers (serverAuth).",
    Problem.WEAK: "Get a chain without SHA-1, and with RSA keys of at least 2,048 bits.",
}


def handshake(record: Record) -> Outcome | None:
    if record.verified:
        return passed("a DoQ session" + (f", as {record.server_name}" if record.server_name else ""))
    if record.failure is None:
        return None
    if known := _NO_SESSION.get(record.failure):
        return failed(f"{known[0]}: {record.detail}", known[1])
    remedy = "The server's log says why. " + (
        "See that it has a certificate for this name." if record.server_name else _GIVE_NAME
    )
    return failed(f"the handshake was turned down: {record.detail}", remedy)


def answer(record: Record) -> Outcome | None:
    if record.status is Status.RESOLVES:
        return passed("a recursive resolver")
    if record.status is Status.ANSWERED:
        flags = record.answer.flags if record.answer else ()
        kind = "it offers no recursion, as an authoritative server"
        if "aa" in flags or "ra" in flags:
            kind = "an authoritative server" if "aa" in flags else "a resolver that gave no usable address"
        return passed(f"{kind} ({record.rcode})")
    if record.status is not Status.HANDSHAKE or record.failure in (None, *OUR_FAILURES):
        return None
    remedy = "See the server's log, its access rules, and whether it reaches its upstreams."
    return failed(f"no response: {record.detail}", remedy if record.server_name else f"{remedy} {_GIVE_NAME}")


def port(record: Record) -> Outcome | None:
    if not record.verified:
        return None
    if record.port == STANDARD_PORT:
        return passed(f"UDP port {STANDARD_PORT}")
    why = "which DoQ must never use" if record.port == 53 else "which clients must be told"
    return warned(f"UDP port {record.port}, {why}", f"Serve DoQ on UDP port {STANDARD_PORT}.")


def version(record: Record) -> Outcome | None:
    if not record.verified or record.quic_version is None:
        return None
    if record.quic_version == version_name(V1):  # we start with it, and leave it only if told to
        return passed("QUIC version 1")
    return failed(
        f"QUIC {record.quic_version}, but not version 1", "Upgrade the server, or enable version 1."
    )


def alpn(record: Record) -> Outcome | None:
    if ALPN in (record.alpn, *record.alpns):
        return passed(f"ALPN {ALPN}")
    if not record.exhaustive:
        return None
    return failed(
        f"ALPN {record.alpn} of a draft, but not {ALPN}", "Upgrade the server to one with RFC 9250."
    )


def framing(record: Record) -> Outcome | None:
    if record.framing is None:
        return None
    if record.framing is Framing.PREFIXED:
        return passed("the response starts with its length")
    return failed("the response has no length prefix, as in early drafts", "Put two bytes of length first.")


def certificate(record: Record) -> Outcome | None:
    if (leaf := record.certificate) is None:
        return None
    if leaf.trusted:
        return passed(f"trusted, from {leaf.issuer or 'an unnamed issuer'}")
    problem = leaf.problem or Problem.INVALID
    alone = ", and only the leaf was sent" * (problem is Problem.UNKNOWN_ISSUER and leaf.chain_length == 1)
    return failed(f"not trusted: {problem.words}{alone}", _UNTRUSTED.get(problem, "Get a new certificate."))


def name(record: Record) -> Outcome | None:
    if (leaf := record.certificate) is None:
        return None
    named = leaf.valid_for_name is not None
    wanted = record.server_name if named else record.ip
    if leaf.valid_for_name if named else leaf.valid_for_address:
        return passed(f"the certificate covers {wanted}")
    remedy = f"{'Get' if named else _GIVE_NAME + ' Or get'} a certificate that lists {wanted}."
    return failed(f"the certificate covers {_covered(leaf)}, but not {wanted}", remedy)


def expiry(record: Record, warn_days: int = CheckSettings.warn_days) -> Outcome | None:
    if record.certificate is None or (end := record.certificate.not_after) is None:
        return None
    left = end - record.time
    detail = f"the certificate expires on {end:%Y-%m-%d}, in {left.days:,} day{'s' * (left.days != 1)}"
    if left > timedelta(days=warn_days):
        return passed(detail)
    if left.days < 0:
        detail = f"the certificate expired on {end:%Y-%m-%d}"
    return warned(detail, "Renew it, and see that renewal makes the server load the new one.")


def amplification(record: Record) -> Outcome | None:
    if record.amplification_limited is None:
        return None
    if not record.amplification_limited:
        return passed("the handshake is within the amplification limit")
    size = f" of {record.certificate.chain_bytes:,} bytes" if record.certificate else ""
    return warned(
        f"the chain{size} does not fit in the first flight, which costs a round trip",
        "Use an ECDSA certificate with few names, and leave the root out of the chain.",
    )


def resumption(record: Record) -> Outcome | None:
    if record.resumption is None:
        return None
    if not record.resumption:
        return warned(
            "the server gives no session ticket"
            if record.ticket_lifetime is None
            else "it turns its own ticket down",
            "Enable TLS session tickets. Servers behind one address must share the key.",
        )
    if (seconds := record.ticket_lifetime) is None:
        return passed("sessions are resumed")
    if seconds < LEAST_TICKET_LIFETIME:
        return warned(f"tickets last only {seconds:,} s", "Let tickets last some hours, such as six.")
    return passed(f"sessions are resumed, and tickets last {seconds / 3600:.3g} h")


def _covered(leaf: Certificate) -> str:
    names = [*leaf.names, *leaf.addresses]
    return (", ".join(names[:3]) or "no name") + (f" and {len(names) - 3} more" if len(names) > 3 else "")
