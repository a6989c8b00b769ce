"""Makes the lab's keys and certificates, the same bytes on every run."""

import hashlib
from datetime import UTC, datetime, timedelta
from functools import cache
from ipaddress import ip_address, ip_network
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.name import _ASN1Type
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from doqscan.lab.hosts import Certificate

NOT_BEFORE = datetime(2020, 1, 1, tzinfo=UTC)
NOT_AFTER = datetime(2049, 1, 1, tzinfo=UTC)
EXPIRED_AT = datetime(2021, 1, 1, tzinfo=UTC)
AUTHORITY = Certificate("doqscan lab CA", ())
_INTERMEDIATE = Certificate("doqscan lab intermediate", ())
# `authority_pem()`, at a path that outlasts a lab: a resumed scan looks for it again.
CA_FILE = Path(__file__).with_name("ca.pem")


@cache
def private_key(description: Certificate) -> ec.EllipticCurvePrivateKey:
    secret = hashlib.sha256(repr(description).encode()).digest()[:31]
    return ec.derive_private_key(int.from_bytes(secret), ec.SECP256R1())


@cache
def issue(description: Certificate) -> x509.Certificate:
    issuer = _INTERMEDIATE if description.chainless else AUTHORITY if description.trusted else description
    builder = _builder(description, issuer).add_extension(
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False
    )
    names: list[x509.GeneralName] = [x509.DNSName(name) for name in description.all_names]
    names += [x509.IPAddress(ip_address(address)) for address in description.addresses]
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
    return _sign(builder, issuer)


def authority_pem() -> bytes:
    # Anyone can derive this CA's key, so it may vouch for nothing outside the lab.
    scope = [x509.DNSName("test"), *(x509.IPAddress(ip_network(net)) for net in ("127.0.0.0/8", "::1/128"))]
    usage = x509.KeyUsage(
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=True,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        _builder(AUTHORITY, AUTHORITY)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.NameConstraints(scope, None), critical=True)
    )
    return _sign(builder, AUTHORITY).public_bytes(serialization.Encoding.PEM)


def key_and_certificate_pem(description: Certificate) -> bytes:
    key = private_key(description).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return key + issue(description).public_bytes(serialization.Encoding.PEM)


def _builder(subject: Certificate, issuer: Certificate) -> x509.CertificateBuilder:
    key = private_key(subject).public_key()
    identifier = x509.SubjectKeyIdentifier.from_public_key(key)
    signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(private_key(issuer).public_key())
    return (
        x509.CertificateBuilder()
        .subject_name(_name(subject))
        .issuer_name(_name(issuer))
        .public_key(key)
        .serial_number(int.from_bytes(identifier.digest[:16]))
        .not_valid_before(NOT_BEFORE)
        .not_valid_after(_end_of(subject))
        .add_extension(identifier, critical=False)
        .add_extension(signer, critical=False)
    )


def _end_of(description: Certificate) -> datetime:
    if description.expires_soon:
        return datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0) + timedelta(days=7)
    return EXPIRED_AT if description.expired else NOT_AFTER


def _name(description: Certificate) -> x509.Name:
    encoding = _ASN1Type.BMPString if description.utf16 else _ASN1Type.UTF8String
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, description.common_name, encoding)])


def _sign(builder: x509.CertificateBuilder, issuer: Certificate) -> x509.Certificate:
    return builder.sign(private_key(issuer), hashes.SHA256(), ecdsa_deterministic=True)
