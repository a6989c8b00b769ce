"""The records with which a lab host answers the DDR query (RFC 9462)."""

from doqscan.lab.hosts import BAIT, Host

UPSTREAM = "dns.upstream.lab.test"
# As a public resolver gives them: some with an address hint, some without.
_RELAYED = [
    f"1 {UPSTREAM}. alpn=doq port=8530 ipv4hint={BAIT}",
    f"2 {UPSTREAM}. alpn=doq port=8531",
    f"3 {UPSTREAM}. alpn=dot port=8532",
    f'4 {UPSTREAM}. alpn="h2,h3" port=8533 dohpath="/upstream{{?dns}}"',
]


def designations(host: Host) -> list[str]:
    if host.relays_ddr:
        return _RELAYED
    services = [f"alpn=doq{_port(port, 853)}" for port in host.ports]
    if "dot" in host.protocols:
        services.append(f"alpn=dot{_port(host.dot_port, 853)}")
    http = {"doh": "h2" if host.http2 else "http/1.1", "doh3": "h3"}
    if alpns := ",".join(alpn for protocol, alpn in http.items() if protocol in host.protocols):
        services.append(f'alpn="{alpns}"{_port(host.doh_port, 443)} dohpath="{host.doh_path}{{?dns}}"')
    address = host.ddr_hint or host.ip
    hint = f"ipv{6 if ':' in address else 4}hint={address}"
    target = "elsewhere.lab.test" if host.ddr_hint else host.certificate.common_name
    return [f"{priority} {target}. {service} {hint}" for priority, service in enumerate(services, 1)]


def _port(port: int, default: int) -> str:
    return "" if port == default else f" port={port}"
