"""What is read from a certificate chain, and when it is trusted."""

from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import InputError
from tests.verifier.servers import DER, make_certificate
from tests.verifier.test_parsers import EDITS, edited
from verifier.certificates.chain import Authorities, names_to_try

HERE = ip_address("127.0.0.1")
ROOT = make_certificate("Root", [], ca=True)
MIDDLE = make_certificate("Middle", [], ca=True, issuer=ROOT)
OLD = make_certificate("Old", [], ca=True, issuer=ROOT, days=(-9, -1))
SANS = [x509.DNSName("www.example.test"), x509.DNSName("*.dns.test"), x509.IPAddress(HERE)]
LEAF = make_certificate("Résolveur, Inc", SANS, issuer=MIDDLE)


def chain(*pairs):
    return tuple(certificate.public_bytes(DER) for certificate, _ in pairs)


@pytest.fixture(scope="module")
def authorities(tmp_path_factory):
    path = tmp_path_factory.mktemp("roots") / "ca.pem"
    path.write_bytes(ROOT[0].public_bytes(serialization.Encoding.PEM))
    return Authorities(str(path))


def test_the_fields_agree_with_cryptography(authorities):
    found, leaf = authorities.describe(chain(LEAF, MIDDLE), HERE, None), LEAF[0]
    assert found.sha256 == leaf.fingerprint(hashes.SHA256()).hex()
    assert (found.subject, found.issuer) == (leaf.subject.rfc4514_string(), leaf.issuer.rfc4514_string())
    assert (found.not_before, found.not_after) == (leaf.not_valid_before_utc, leaf.not_valid_after_utc)
    assert (found.names, found.addresses) == (("www.example.test", "*.dns.test"), ("127.0.0.1",))
    assert (found.key_type, found.chain_length) == ("ec-p256", 2)
    assert found.chain_bytes == len(b"".join(chain(LEAF, MIDDLE)))


@pytest.mark.parametrize(
    ("pairs", "problem"),
    [
        ((LEAF, MIDDLE), None),
        ((LEAF, ROOT, MIDDLE), None),
        ((LEAF,), "unknown_issuer"),
        ((make_certificate(),), "self_signed"),
        ((make_certificate(days=(-9, -1)),), "self_signed"),
        ((make_certificate(issuer=ROOT, days=(-9, -1)),), "expired"),
        ((make_certificate(issuer=ROOT, days=(1, 9)),), "not_yet_valid"),
        ((make_certificate(issuer=LEAF), LEAF, MIDDLE), "invalid"),
        (
            (make_certificate(issuer=(other := make_certificate("Root", [], ca=True))), other),
            "invalid",
        ),
        ((make_certificate(issuer=OLD), OLD), "expired"),
        ((make_certificate(issuer=(OLD[0], LEAF[1])), OLD), "invalid"),  # forged, under an expired issuer
        (
            (
                make_certificate(
                    sans=[x509.DNSName(f"{n}.dns.example.test") for n in range(999)], issuer=ROOT
                ),
            ),
            None,
        ),
    ],
)
def test_trust_needs_a_chain_in_date_to_one_of_our_roots(authorities, pairs, problem):
    found = authorities.describe(chain(*pairs), HERE, None)
    assert (found.trusted, found.problem) == (problem is None, problem)


def test_a_private_root_is_not_trusted_by_default():
    assert not Authorities(None).describe(chain(LEAF, MIDDLE, ROOT), HERE, None).trusted


@pytest.mark.parametrize(
    ("name", "valid"),
    [
        ("WWW.example.test", True),
        ("a.dns.test", True),
        ("dns.test", False),
        ("a.b.dns.test", False),
        (None, None),
    ],
)
def test_a_wildcard_covers_one_label(authorities, name, valid):
    assert authorities.describe(chain(LEAF), HERE, name).valid_for_name is valid


def test_validity_for_the_address_is_per_address(authorities):
    found = [authorities.describe(chain(LEAF), ip, None).valid_for_address for ip in (HERE, HERE + 1)]
    assert found == [True, False]


def test_the_names_to_try_are_host_names_and_the_likeliest_come_first():
    sans = [x509.DNSName(name) for name in ("*.a.test", "www.a.test", "bad name", "doh.a.test")]
    assert names_to_try(*chain(make_certificate(sans=sans))) == ("doh.a.test", "www.a.test", "dns.a.test")
    assert names_to_try(*chain(make_certificate("cn.test", []))) == ("cn.test",)


def test_one_name_that_is_not_ascii_does_not_cost_the_others(authorities):
    der = chain(LEAF)[0].replace(b"www.", b"\xff\0\x1b.")
    assert authorities.describe((der,), HERE, None).names == (r"\xff\x00\x1b.example.test", "*.dns.test")


@given(st.one_of(st.binary(), EDITS.map(lambda edits: edited(chain(LEAF)[0], edits))))
def test_any_bytes_give_a_fingerprint_and_printable_text(authorities, der):
    found = authorities.describe((der, der), HERE, "a.test")
    assert len(found.sha256) == 64 and not found.trusted
    assert "".join([found.subject or "", found.issuer or "", *found.names, *names_to_try(der)]).isprintable()


@pytest.mark.parametrize("text", [None, "", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----"])
def test_a_bad_ca_file_is_an_input_error(tmp_path, text):
    if text is not None:
        (tmp_path / "ca.pem").write_text(text)
    with pytest.raises(InputError, match=r"ca\.pem"):
        Authorities(str(tmp_path / "ca.pem"))
