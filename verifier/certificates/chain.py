"""Describes a server's certificate chain, and judges whether it is trusted."""

import functools
import hashlib
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from OpenSSL import crypto

from blocklists.addresses import Address
from blocklists.errors import InputError
from verifier.certificates import x509
from verifier.certificates.trust import Judge
from verifier.record import Certificate
from verifier.text import is_hostname

T = TypeVar("T")
Chain = tuple[bytes, ...]

_MAX_NAMES = 1000
_MAX_CHAIN = 10
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----")
_CURVES = {"secp256r1": "p256", "secp384r1": "p384", "secp521r1": "p521"}


class Authorities:
    """The roots that count as trusted: those in `ca_file`, or else Mozilla's."""

    def __init__(self, ca_file: str | None) -> None:
        self._judge = Judge(None if ca_file is None else read_pem(ca_file))
        self._describe = functools.lru_cache(maxsize=128)(self._describe_chain)

    def describe(self, chain: Chain, address: Address, name: str | None) -> Certificate | None:
        if not chain:
            return None
        certificate = self._describe(chain, int(time.time()) // 60)  # trust ends when a certificate does
        return replace(
            certificate,
            valid_for_address=str(address) in certificate.addresses,
            valid_for_name=covers(certificate.names, name) if name else None,
        )

    def _describe_chain(self, chain: Chain, minute: int) -> Certificate:
        leaf = chain[0]
        not_before, not_after = _part(x509.validity, leaf) or (None, None)
        key_type, key_info = _part(_key_type, leaf), _part(x509.key_info, leaf)
        problem = self._judge.problem(chain[:_MAX_CHAIN], has_rsa_key=(key_type or "").startswith("rsa"))
        return Certificate(
            sha256=hashlib.sha256(leaf).hexdigest(),
            names=dns_names(leaf),
            addresses=(_part(x509.addresses, leaf) or ())[:_MAX_NAMES],
            subject=_part(x509.subject, leaf),
            issuer=_part(x509.issuer, leaf),
            not_before=not_before,
            not_after=not_after,
            key_type=key_type,
            chain_length=len(chain),
            chain_bytes=sum(map(len, chain)),
            trusted=problem is None,
            problem=problem,
            spki_sha256=hashlib.sha256(key_info).hexdigest() if key_info else None,
        )


@functools.lru_cache(maxsize=128)
def names_to_try(leaf: bytes) -> tuple[str, ...]:
    """The names in a certificate that its server may want to hear, the likeliest first."""
    names = (_part(x509.dns_names, leaf) or _part(x509.common_names, leaf) or ())[:_MAX_NAMES]
    ranked = sorted(names, key=lambda name: (name[:1] == "*", not name.startswith(("dns", "do", "resolver"))))
    # A wildcard stands for one label under it, and for its base name, which a strict server may go by.
    concrete = (
        each for name in ranked for each in (("dns" + name[1:], name[2:]) if name[:2] == "*." else (name,))
    )
    return tuple(dict.fromkeys(name for name in concrete if is_hostname(name)))[:3]


def dns_names(leaf: bytes) -> tuple[str, ...]:
    return (_part(x509.dns_names, leaf) or ())[:_MAX_NAMES]


def covers(names: Iterable[str], name: str) -> bool:
    """Whether a certificate with these names is one for `name`. A wildcard stands for one label."""
    name = name.lower()
    fitting = {name, "*." + name.partition(".")[2]} if "." in name else {name}
    return any(known.lower().removesuffix(".") in fitting for known in names)


def _part(read: Callable[[bytes], T], der: bytes) -> T | None:
    try:
        return read(der)
    except (ValueError, UnsupportedAlgorithm):
        return None


def read_pem(path: str) -> list[crypto.X509]:
    try:
        with Path(path).open("rb") as file:
            blocks = _PEM.findall(file.read(16 << 20))
        roots = [crypto.load_certificate(crypto.FILETYPE_PEM, block) for block in blocks]
    except OSError as error:
        raise InputError(f"--ca-file {path}: {error.strerror}") from None
    except crypto.Error:
        raise InputError(f"--ca-file {path} holds a damaged certificate") from None
    if not roots:
        raise InputError(f"--ca-file {path} holds no PEM certificate")
    return roots


def _key_type(der: bytes) -> str | None:
    match key := x509.public_key(der):
        case rsa.RSAPublicKey():
            return f"rsa-{key.key_size}"
        case ec.EllipticCurvePublicKey():
            return f"ec-{_CURVES.get(key.curve.name, key.curve.name)}"
        case ed25519.Ed25519PublicKey():
            return "ed25519"
        case ed448.Ed448PublicKey():
            return "ed448"
    return None
