import re
import subprocess
import sys
from ipaddress import ip_address
from pathlib import Path

import pytest

import doqscan as api
from tests.lab import Host, read_truth, serving

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.long
def test_the_documented_example_finds_the_labs_resolvers(doqscan, tmp_path, sealed):
    example, *_ = re.findall(r"```python\n(.*?)```", (DOCS / "api.md").read_text(), re.S)
    (tmp_path / "example.py").write_text(example)
    lines = doqscan("lab", "--truth", "truth", "--", sys.executable, "example.py").stdout.splitlines()
    expected = {
        f"{row['ip']} {row['port']} {row['status']} {row['alpn']}"
        for row in read_truth(tmp_path / "truth")
        if row["status"] != "failed" and ip_address(row["ip"]) in api.AddressSet.of("127.53.0.0/20")
    }
    assert expected and lines[0] == "24576 probes" and set(lines[1:]) == expected


@pytest.mark.long
async def test_the_api_obeys_optouts_and_the_reserved_ranges(doqscan, sealed):
    doqscan("optout", "add", "127.53.0.2")
    targets, settings = ["127.53.0.1:853", "127.53.0.2:853"], api.VerifySettings(protocols=("doq",))
    with serving([Host("127.53.0.1"), Host("127.53.0.2")]):
        lifted = api.verify(targets, settings, api.GateSettings(allow_reserved=True))
        assert {str(record.ip): record.failure async for record in lifted} == {
            "127.53.0.1": None,
            "127.53.0.2": "excluded",
        }
        assert [record.failure async for record in api.verify(targets[0], settings)] == ["excluded"]


async def test_a_bad_target_is_an_input_error():
    with pytest.raises(api.InputError, match="unknown scheme"):
        await anext(api.verify(["127.53.0.1", "ftp://dns.example.test"]))


@pytest.mark.parametrize("given", [list, iter])
async def test_a_target_may_have_a_name(given, sealed):
    targets = given(["127.53.0.1@853#dns.lab.test", "quic://localhost"])
    settings, gate = api.VerifySettings(protocols=("doq",), basic=True), api.GateSettings(allow_reserved=True)
    with serving([Host("127.53.0.1"), Host("127.0.0.1")]):
        found = {str(r.ip): r.server_name async for r in api.verify(targets, settings, gate) if r.verified}
    assert found == {"127.53.0.1": "dns.lab.test", "127.0.0.1": "localhost"}


def test_every_public_name_exists_and_none_loads_early():
    assert all(getattr(api, name) for name in api.__all__)
    code = "import sys, doqscan; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
