import json

import pytest

pytestmark = pytest.mark.interop


def test_a_run_lists_exactly_knot_and_hickory(doqscan, real_servers):
    doqscan("run", "127.0.1.0/24", "--allow-reserved", "--query", "example.test")
    columns = ("ip", "port", "status", "quic_version", "alpn", "do53_udp", "do53_tcp", "dot", "doh", "dox")
    assert [
        tuple(map(row.get, columns)) for row in json.loads(doqscan("export", "--format", "json").stdout)
    ] == [
        ("127.0.1.1", 853, "answered", "v1", "doq", True, True, True, False, False),
        ("127.0.1.7", 8853, "answered", "v1", "doq", True, True, True, True, True),
    ]
    others = doqscan("sql", "SELECT ip, port, failure FROM verifications WHERE NOT verified").stdout
    assert others.splitlines()[1:] == ["127.0.1.4,8853,no_common_alpn"]
