"""A plain DNS server for look-ups in tests: `with name_server({"a.test": ["127.0.0.2"]}) as server: ...`."""

import socketserver
import threading
from contextlib import contextmanager

import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset


class _Handler(socketserver.BaseRequestHandler):
    def handle(self):
        wire, udp = self.request
        query = dns.message.from_wire(wire)
        name, rdtype = query.question[0].name.to_text(omit_final_dot=True), query.question[0].rdtype
        self.server.asked.append(name)
        if name.startswith("silent."):
            return
        response = dns.message.make_response(query, recursion_available=True)
        zone = self.server.zone
        while isinstance(zone.get(name), str):
            response.answer.append(dns.rrset.from_text(f"{name}.", 60, "IN", "CNAME", f"{zone[name]}."))
            name = zone[name]
        if name not in zone:
            response.set_rcode(dns.rcode.NXDOMAIN)
        elif found := [ip for ip in zone[name] if (":" in ip) == (rdtype == dns.rdatatype.AAAA)]:
            response.answer.append(dns.rrset.from_text_list(f"{name}.", 60, "IN", rdtype, found))
        udp.sendto(response.to_wire(max_size=65535), self.client_address)


@contextmanager
def name_server(zone):
    """A name maps to its addresses, or to another name. `server.at` is for --resolver, `.asked` its log."""
    with socketserver.UDPServer(("127.0.0.1", 0), _Handler) as server:
        server.zone, server.asked, server.at = zone, [], f"127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
