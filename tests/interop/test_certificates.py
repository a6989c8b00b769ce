"""`trusted` agrees with `openssl verify` on chains that OpenSSL made, and the stub refuses the bad ones."""

import asyncio
import hashlib
import subprocess
from dataclasses import dataclass

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from tests.commands import started
from tests.interop.real_servers import PEERS
from tests.verifier.servers import DoqServer, listening, verified
from tests.waiting import until

pytestmark = pytest.mark.interop

NAME = "dns.example.test"
EC = "ec -pkeyopt ec_paramgen_curve:P-256"


@dataclass(frozen=True)
class Part:
    key: str = EC
    usage: str | None = None
    days: int = 30
    digest: str = "sha256"


# The leaf, the intermediate, whether that is sent, and the problem.
CHAINS = {
    "good": (Part(usage="serverAuth"), Part(), True, None),
    "good_rsa": (Part("rsa:2048"), Part("rsa:2048"), True, None),
    "good_ed25519": (Part("ed25519"), Part(), True, None),
    "client_only": (Part(usage="clientAuth"), Part(), True, "wrong_usage"),
    "email_intermediate": (Part(), Part(usage="emailProtection"), True, "wrong_usage"),
    "sha1": (Part(digest="sha1"), Part(), True, "weak"),
    "rsa_1024_intermediate": (Part(), Part("rsa:1024"), True, "weak"),
    "expired": (Part(days=-1), Part(), True, "expired"),
    "expired_intermediate": (Part(), Part(days=-1), True, "expired"),
    "self_signed": (Part(), None, False, "self_signed"),
    "incomplete": (Part(), Part(), False, "unknown_issuer"),
}


def openssl(folder, words, check=True):
    return subprocess.run(["openssl", *words.split()], cwd=folder, capture_output=True, check=check)


def issue(folder, name, part, issuer):
    extensions = [f"subjectAltName=DNS:{NAME}" if name == "leaf" else "basicConstraints=critical,CA:true"]
    extensions += [f"extendedKeyUsage={part.usage}"] * bool(part.usage)
    (folder / "ext").write_text("\n".join(extensions))
    signer = f"-CA {issuer}.pem -CAkey {issuer}.key" if issuer else f"-signkey {name}.key"
    openssl(folder, f"req -new -newkey {part.key} -nodes -keyout {name}.key -subj /CN={name} -out csr")
    openssl(
        folder, f"x509 -req -in csr {signer} -days {part.days} -{part.digest} -extfile ext -out {name}.pem"
    )
    return x509.load_pem_x509_certificate((folder / f"{name}.pem").read_bytes())


@pytest.mark.parametrize("kind", CHAINS)
async def test_a_chain_is_judged_as_openssl_judges_it(sealed, tmp_path, kind):
    leaf, middle, is_sent, problem = CHAINS[kind]
    issue(tmp_path, "root", Part(), None)
    intermediates = [issue(tmp_path, "middle", middle, "root")] * is_sent if middle else []
    certificate = issue(tmp_path, "leaf", leaf, middle and "middle")
    key = load_pem_private_key((tmp_path / "leaf.key").read_bytes(), None)
    sent = "-untrusted middle.pem" * is_sent
    theirs = openssl(
        tmp_path, f"verify -purpose sslserver -auth_level 2 -CAfile root.pem {sent} leaf.pem", False
    )
    key_info = openssl(tmp_path, "pkey -in leaf.key -pubout -outform DER").stdout

    server, roots = (
        DoqServer(certificate=(certificate, key), intermediates=intermediates),
        tmp_path / "root.pem",
    )
    async with listening(server):
        (record,) = await verified(server.endpoint, basic=True, ca_file=roots)
        assert record.certificate.trusted is (theirs.returncode == 0)
        assert record.certificate.problem == problem
        assert record.certificate.spki_sha256 == hashlib.sha256(key_info).hexdigest()

        server.visits.clear()
        log, upstream = tmp_path / "log", f"quic://{server.endpoint}#{NAME}"
        with started("stub", "--upstream", upstream, "--allow-reserved", "--ca-file", roots, log=log):
            await until(lambda: "listening on" in log.read_text())
            asking = await asyncio.create_subprocess_exec(
                *f"{PEERS}/kdig @127.0.0.1 -p 5300 +retry=0 +timeout=9 a.example".split(),
                stdout=subprocess.PIPE,
            )
            reply = (await asking.communicate())[0].decode()
    assert f"status: {'SERVFAIL' if problem else 'NOERROR'}" in reply
    assert server.visits and any(visit.queries for visit in server.visits.values()) is (problem is None)
