"""What each release stored, as it reads today. The README in its folder says how it came about."""

from pathlib import Path
from typing import NamedTuple

ITS_FOLDER = "/srv/doqscan"


class Release(NamedTuple):
    commit: str
    tables: int
    verifications: int
    samples: int
    backup_rows: int
    interrupted_scan: int
    facts: dict

    @property
    def folder(self):
        return Path(__file__).with_name(self.commit)


ADOPTION = "SELECT week::text, responders, doq, dot, dox, complete FROM adoption_weekly ORDER BY 1"
CHURN = "SELECT appeared, stayed, gone, not_rescanned, opted_out FROM churn_weekly ORDER BY week"
FEATURES = "SELECT zero_rtt, trusted, ddr FROM features_weekly ORDER BY week"
SCANS = "SELECT id, state, addresses::bigint FROM scan_overview ORDER BY id"
CAMPAIGNS = "SELECT target_set, addresses, last_round, samples, failed FROM campaign_overview ORDER BY id"
NOTES = "SELECT notes::text FROM notes ORDER BY ip"
OPTOUTS = {
    "SELECT host(first_ip), host(last_ip), note, contact FROM active_optouts ORDER BY id": [
        ("127.53.0.3", "127.53.0.3", "ticket 17", "noc@example.org"),
        ("127.53.0.200", "127.53.0.210", None, None),
    ]
}

FIRST = Release(
    "5c4fe7a",
    tables=22,
    verifications=16,
    samples=8,
    backup_rows=177,
    interrupted_scan=4,
    facts={
        ADOPTION: [
            ("2025-12-29", None, 2, None, None, True),
            ("2026-01-05", 6, 5, 2, 2, True),
            ("2026-01-12", 4, 4, 2, 2, True),
            ("2026-01-19", 3, 3, 0, 0, False),
        ],
        CHURN: [
            (2, 0, 0, 0, 0),
            (4, 1, 1, 0, 0),
            (1, 3, 1, 1, 1),
            (2, 1, 0, 3, 0),
        ],
        # That version also counted .5 for DDR.
        FEATURES: [
            (None, None, None),
            (1, 5, 1),
            (1, 4, 1),
            (0, 3, None),
        ],
        SCANS: [
            (1, "finished", 2**32),
            (2, "finished", 255),
            (3, "finished", 243),
            (4, "interrupted", 243),
        ],
        **OPTOUTS,
        "SELECT host(ip), port, alpn, country FROM sightings WHERE week = '2026-01-12' ORDER BY ip": [
            ("127.53.0.1", 853, "doq", "DE"),
            ("127.53.0.2", 853, "doq", "DE"),
            ("127.53.0.5", 853, "doq", "DE"),
            ("127.53.0.7", 784, "doq-i02", "DE"),
        ],
        CAMPAIGNS: [("spring", 2, 2, 8, 0)],
        NOTES: [
            ('(127.53.0.1,DE,101,"{""ab "",cde}",first,0.50,keep)',),
            ('(127.53.0.2,"F ",010,,,12.25,drop)',),
        ],
    },
)

SECOND = Release(
    "9a1fbed",
    tables=29,
    verifications=23,
    samples=10,
    backup_rows=234,
    interrupted_scan=5,
    facts={
        ADOPTION: [
            ("2025-12-29", None, 3, None, None, True),
            ("2026-01-05", 7, 6, 2, 2, True),
            ("2026-01-12", 5, 5, 2, 2, True),
            ("2026-01-19", 3, 3, 0, 0, False),
        ],
        CHURN: [(3, 0, 0, 0, 0), (4, 2, 1, 0, 0), (1, 4, 1, 1, 1), (2, 1, 0, 4, 0)],
        FEATURES: [(None, None, None), (1, 6, 1), (1, 5, 1), (0, 3, None)],
        SCANS: [
            (1, "finished", 2**32),
            (2, "finished", 255),
            (3, "finished", 6),
            (4, "finished", 243),
            (5, "interrupted", 243),
        ],
        **OPTOUTS,
        "SELECT host(ip), port, alpn, country, quic_library FROM resolvers_in('2026-01-12')"
        " WHERE last_seen >= '2026-01-12Z' ORDER BY ip": [
            ("127.53.0.1", 853, "doq", "DE", "aioquic"),
            ("127.53.0.2", 853, "doq", "DE", "aioquic"),
            ("127.53.0.5", 853, "doq", "DE", "aioquic"),
            ("127.53.0.7", 784, "doq-i02", "DE", "aioquic"),
            ("127.53.0.8", 853, "doq", "DE", "aioquic"),
        ],
        "SELECT host(ip), port, server_name FROM server_names": [("127.53.0.8", 853, "hidden.lab.test")],
        "SELECT week::text, stage, suspect FROM weekly_runs": [("2026-01-12", "finished", False)],
        CAMPAIGNS: [
            ("spring", 2, 2, 8, 0),
            (None, 1, 1, 4, 0),
            (None, 1, 1, 2, 0),
            ("spring", 2, None, 0, 0),
            (None, 1, None, 0, 0),
        ],
        "SELECT method, protocol, timed, total_ms::text FROM latency_by_protocol ORDER BY 3, 2": [
            ("resumed, via proxy", "doq", 1, "27.054"),
            ("resumed, via proxy", "dot", 1, "70.673"),
            ("resumed", "doq", 4, "3.262"),
            ("resumed", "dot", 4, "6.114"),
        ],
        "SELECT vantage, samples, leg_ms::text FROM proxy_vantages": [("Nairobi", 2, "20.558")],
        "SELECT protocol, fcp_ms::float8, plt_ms::float8, dns_ms::float8 FROM page_medians ORDER BY 1": [
            ("doh", 182, 152.5, 27.1),
            ("doq", 170, 124.5, 21.75),
        ],
        NOTES: [("(127.53.0.1,DE,keep,0.50)",), ('(127.53.0.2,"F ",drop,12.25)',)],
    },
)

THIRD = Release(
    "b32fb47",
    tables=32,
    verifications=541,
    samples=8,
    backup_rows=1346,
    interrupted_scan=7,
    facts={
        ADOPTION: [
            ("2025-12-29", None, 2, None, None, True),
            ("2026-01-05", 526, 5, 2, 2, True),
            ("2026-01-12", 4, 4, 2, 2, True),
            ("2026-01-19", 3, 3, 0, 0, False),
        ],
        CHURN: [(2, 0, 0, 0, 0), (3, 2, 0, 0, 0), (1, 3, 1, 1, 1), (2, 1, 0, 3, 0)],
        FEATURES: [(None, None, None), (1, 5, 1), (1, 4, 1), (0, 3, None)],
        SCANS: [
            (1, "finished", 2**32),
            (2, "finished", 2),
            (3, "finished", 255),
            (4, "finished", 520),
            (5, "finished", 4),
            (6, "finished", 243),
            (7, "interrupted", 243),
        ],
        **OPTOUTS,
        "SELECT host(ip), port, operator, honest, dnssec, filters FROM resolvers_in('2026-01-12')"
        " WHERE last_seen >= '2026-01-12Z' ORDER BY ip": [
            ("127.53.0.1", 853, "one.test", True, True, []),
            ("127.53.0.2", 853, "two.test", True, False, ["ads"]),
            ("127.53.0.5", 853, "five.test", False, False, []),
            ("127.53.0.7", 784, "lab.test", True, False, []),
        ],
        "SELECT whole_record(v) ->> 'failure', count(*), count(shared_record_id) FROM verifications v"
        " WHERE scan_id = 4 GROUP BY 1": [("no_common_alpn", 520, 336)],
        "SELECT week::text, stage, suspect FROM weekly_runs ORDER BY 1": [
            ("2026-01-05", "finished", False),
            ("2026-01-12", "finished", False),
        ],
        CAMPAIGNS: [("spring", 2, 2, 8, 0), ("spring", 2, None, 0, 0)],
        "SELECT job, attempts, final FROM job_failures": [("campaign 2, round 1 at eu", 1, False)],
        NOTES: [("(127.53.0.1,DE,keep,0.50)",), ('(127.53.0.2,"F ",drop,12.25)',)],
    },
)
