"""The lab's certificates."""

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from doqscan.lab.certificates import CA_FILE, authority_pem, issue
from tests.lab import Certificate


def test_the_shipped_ca_file_is_the_ca_that_signs():
    assert CA_FILE.read_bytes() == authority_pem()
    issue(Certificate()).verify_directly_issued_by(x509.load_pem_x509_certificate(CA_FILE.read_bytes()))


def test_the_ca_can_vouch_only_for_test_names_and_loopback():
    authority = x509.load_pem_x509_certificate(CA_FILE.read_bytes())
    limits = authority.extensions.get_extension_for_class(x509.NameConstraints)
    assert limits.critical
    assert {str(name.value) for name in limits.value.permitted_subtrees} == {"test", "127.0.0.0/8", "::1/128"}


def test_a_large_certificate_exceeds_the_limit_even_after_a_hello_of_two_datagrams():
    assert len(issue(Certificate(large=True)).public_bytes(Encoding.DER)) > 3 * 2 * 1200
    assert len(issue(Certificate()).public_bytes(Encoding.DER)) < 1200
