import json
import os
import signal
from ipaddress import ip_network
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from doqscan.lab.hosts import GEO_FILE
from doqscan.lab.population import population
from tests.commands import started, value
from tests.inventories import ADOPTION
from tests.lab import Host, read_truth, serving
from tests.postgres import query
from tests.waiting import eventually

pytestmark = pytest.mark.usefixtures("sealed")

SAMPLE = (Path(__file__).parents[4] / "ops" / "doqscan.toml").read_text()
MONDAYS = ["2026-01-05", "2026-01-12", "2026-01-19", "2026-01-26"]
HOSTS = [Host(f"127.53.{n % 2}.{10 + n}") for n in range(8)]
SMALL = ("127.53.0.0/22", "--allow-reserved", "-r", "0", "-c", "0.3", "--basic", "--format", "json")


def configured(path, targets, more=""):
    text = SAMPLE.replace("targets = []", f"targets = {json.dumps(targets)}")
    path.write_text(text.replace("https://scan.example.org/", "https://scan.example.test/") + more)
    return path


@pytest.mark.long
def test_three_lab_weeks_from_the_sample_configuration(doqscan, home, tmp_path):
    blocks = {
        str(ip_network(f"{host.ip}/24", strict=False))
        for week in range(3)
        for host in population(12, 0, week)
    }
    weekly = ("weekly", "--config", configured(tmp_path / "weekly.toml", sorted(blocks)), "--allow-reserved")
    for week, monday in enumerate(MONDAYS[:3]):
        doqscan(
            "lab",
            "--hosts",
            12,
            "--week",
            week,
            "--truth",
            "truth",
            "--",
            "doqscan",
            *weekly,
            "--date",
            monday,
        )
        resolvers = {line["ip"] for line in read_truth(tmp_path / "truth") if line["status"] != "failed"}
        latest = home / "published" / "latest"
        assert os.readlink(latest) == monday
        assert set((latest / "resolvers.txt").read_text().split()) == resolvers
        summary = json.loads((latest / "summary.json").read_text())
        assert (summary["doq"], summary["complete"], summary["suspect"]) == (len(resolvers), True, False)
    assert "Canonical: https://scan.example.test/.well-known/probing.txt" in (
        (home / "published/page/.well-known/probing.txt").read_text()
    )

    before = doqscan("sql", "TABLE scan_overview").stdout, (latest / "report.html").stat().st_mtime_ns
    assert "finished already" in doqscan(*weekly, "--date", "2026-01-21").stderr
    assert (
        doqscan("sql", "TABLE scan_overview").stdout,
        (latest / "report.html").stat().st_mtime_ns,
    ) == before


def contents(url):
    return [
        query(url, sql)
        for sql in (
            "SELECT id, week, partial, state, endpoints FROM scan_overview",
            "SELECT scan_id, ip, port, probe FROM responders ORDER BY 1, 2, 3, 4",
            "SELECT scan_id, ip, port, record - 'time' - 'first_packet_lost' - 'first_reply_stateless'"
            " FROM verifications ORDER BY 1, 2, 3",
            "SELECT * FROM locations ORDER BY 1, 2",
            "SELECT week, stage, suspect FROM weekly_runs ORDER BY 1",
            ADOPTION,
            "TABLE churn_weekly",
        )
    ]


@pytest.mark.long
def test_killed_in_each_stage_it_ends_like_an_undisturbed_run(doqscan, bundled_postgres, tmp_path):
    calm, rough = bundled_postgres.new_database(), bundled_postgres.new_database()

    def weekly(url, monday):
        folder = "calm" if url == calm else "rough"
        return ("weekly", *SMALL, "--db", url, "--publish", folder, "--geo", GEO_FILE, "--date", monday)

    with serving(HOSTS[:-1]):
        for url in (calm, rough):
            doqscan(*weekly(url, MONDAYS[0]))
    with serving(HOSTS[1:]):
        doqscan(*weekly(calm, MONDAYS[1]))
        replied = "SELECT count(*) FROM responders WHERE scan_id = $1"
        for stage, scan_id in (("recheck", 2), ("sweep", 3), ("enrich", None), ("publish", None)):
            log, rate = tmp_path / f"{stage}.log", {"recheck": 4, "sweep": 1000}.get(stage, 0)
            with started(*weekly(rough, MONDAYS[1]), "-r", rate, "--log-format", "json", log=log) as run:
                eventually(lambda: f'"stage": "{stage}"' in log.read_text(), 60)  # noqa: B023
                eventually(lambda: not scan_id or value(rough, replied, scan_id))  # noqa: B023
                run.kill()
                assert run.wait() == -signal.SIGKILL
            assert all(json.loads(line)["message"] for line in log.read_text().splitlines())
            assert os.readlink(tmp_path / "rough/latest") == MONDAYS[0]
        doqscan(*weekly(rough, MONDAYS[1]))
    assert contents(rough) == contents(calm)
    assert value(calm, "SELECT (appeared, stayed, gone)::text FROM churn_weekly OFFSET 1") == "(1,6,1)"
    assert sorted(os.listdir(tmp_path / "rough")) == [*MONDAYS[:2], "feed.xml", "index.html", "latest"]
    assert (tmp_path / "rough/latest/resolvers.txt").read_text() == (
        tmp_path / "calm/latest/resolvers.txt"
    ).read_text()


@pytest.mark.long
def test_two_at_once_do_not_both_scan(doqscan, database, tmp_path):
    with started("weekly", *SMALL, "-r", "10", log=tmp_path / "log"):
        eventually(lambda: value(database, "SELECT count(*) FROM scans"))
        assert "another `doqscan weekly` is running" in doqscan("weekly", *SMALL, status=1).stderr
    assert value(database, "SELECT count(*) FROM scans") == 1


@pytest.mark.long
def test_between_full_sweeps_it_scans_near_known_resolvers(doqscan, database):
    with serving(HOSTS[:2]):
        for monday in MONDAYS[:3]:
            doqscan("weekly", *SMALL, "--full-every", "2", "--near-known", "24", "--date", monday)
    scans = query(
        database, "SELECT stage, addresses FROM weekly_scans JOIN scan_overview ON id = scan_id ORDER BY id"
    )
    assert [tuple(scan.values()) for scan in scans] == [
        *(("sweep", 1024), ("recheck", 2), ("sweep", 512), ("recheck", 2), ("sweep", 1024))
    ]
    assert [week["complete"] for week in query(database, ADOPTION)] == [True, False, True]


@pytest.mark.long
def test_a_sudden_fall_is_suspect_until_accepted_and_an_optout_is_no_fall(doqscan, database, home, tmp_path):
    def latest():
        return os.readlink(home / "published/latest")

    with serving(HOSTS):
        doqscan("weekly", *SMALL, "--date", MONDAYS[0])
        doqscan("optout", "add", "127.53.1.0/24")
        doqscan("weekly", *SMALL, "--date", MONDAYS[1])
    with serving(HOSTS[:1]):
        failed = doqscan("weekly", *SMALL, "--date", MONDAYS[2], "--metrics-file", "metrics", status=1)
    assert "resolvers fell from 4 in the week of 2026-01-12 to 1" in failed.stderr
    assert latest() == MONDAYS[1] and "is suspect: resolvers fell" in doqscan("status").stdout
    families = text_string_to_metric_families((tmp_path / "metrics").read_text())
    metrics = {sample.name: sample.value for family in families for sample in family.samples}
    assert (metrics["doqscan_week_suspect"], metrics["doqscan_week_resolvers"]) == (1, 1)

    doqscan("weekly", *SMALL, "--accept")
    assert latest() == MONDAYS[2]
    assert "no suspect week" in doqscan("weekly", *SMALL, "--accept", status=2).stderr


def test_a_week_with_every_target_excluded_is_not_published_as_empty(doqscan, database, home):
    assert "--allow-reserved" in doqscan("weekly", "127.53.0.0/22", status=2).stderr
    assert not query(database, "TABLE scans") and not (home / "published/latest").exists()


@pytest.mark.long
def test_dropped_replies_make_a_week_suspect_only_if_nothing_was_swept_again(doqscan, database):
    doqscan("weekly", *SMALL)
    query(database, """UPDATE shards SET counters = counters || '{"dropped": 3}'""")
    query(database, "UPDATE weekly_runs SET stage = 'enrich'")
    doqscan("weekly", *SMALL)
    query(database, "UPDATE shards SET position = position #- '{scan,failed}'")  # as release 0.3 left it
    query(database, "UPDATE weekly_runs SET stage = 'enrich'")
    assert "the kernel dropped 3 replies" in doqscan("weekly", *SMALL, status=1).stderr


@pytest.mark.long
def test_a_week_that_ran_past_sunday_is_finished_before_the_next(doqscan, database):
    last_week = value(database, "SELECT week_of(now()) - 7")
    doqscan("weekly", *SMALL, "-r", "100", "--max-runtime", "0.5", "--date", last_week, status=1)
    doqscan("weekly", *SMALL)
    assert query(database, "SELECT week - $1 AS day, state FROM scan_overview", last_week) == [
        {"day": 0, "state": "finished"},
        {"day": 7, "state": "finished"},
    ]


def test_a_plan_too_slow_for_its_period_names_the_rate_that_it_needs(doqscan, tmp_path, home):
    weekly = ("weekly", "--config", configured(tmp_path / "weekly.toml", ["0.0.0.0/0"]), "--dry-run")
    [sweep] = json.loads(doqscan(*weekly, "--format", "json").stdout)
    assert sweep["probes"] == 3 * 3_702_257_664 and not home.exists()
    assert "a rate of at least 18365 " in doqscan(*weekly, "-r", "18364", status=2).stderr
    doqscan(*weekly, "-r", "18365")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("ful_every = 2", "unknown key 'weekly.ful_every'; did you mean 'full_every'?"),
        ("[weekley]\nrate = 5", "unknown table [weekley]"),
        ("rate = 'fast'", "weekly.toml: rate: 'fast' is not a number"),
        ("rate = \n", "at line"),
        ("", "no target; list them under `targets`"),
    ],
)
def test_a_bad_configuration_is_named(doqscan, tmp_path, more, message):
    config = configured(tmp_path / "weekly.toml", [], more)
    assert message in doqscan("weekly", "--config", config, "--dry-run", status=2).stderr


def test_a_flag_beats_the_environment_and_that_the_file(doqscan, tmp_path):
    (tmp_path / "a.toml").write_text("rate = 10\nallow-reserved = true\n[weekly]\nrate = 20\n")

    def rate(*words, **env):
        plan = json.loads(
            doqscan(
                "--config", "a.toml", *words, "127.53.0.1", "--dry-run", "--format", "json", env=env
            ).stdout
        )
        return plan[0]["rate"] if isinstance(plan, list) else plan["rate"]

    assert (rate("run"), rate("weekly")) == (10, 20)
    assert (rate("weekly", DOQSCAN_RATE="30"), rate("weekly", "-r", "40", DOQSCAN_RATE="30")) == (30, 40)


@pytest.mark.long
def test_weekly_takes_an_optout_from_another_machine_out_of_what_it_published(doqscan, database, home):
    with serving(HOSTS[:2]):
        doqscan("weekly", *SMALL, "--date", MONDAYS[0])
    query(database, "INSERT INTO optouts (first_ip, last_ip) VALUES ('127.53.1.0', '127.53.1.255')")
    again = doqscan("weekly", *SMALL, "--date", MONDAYS[0])
    assert "removed 1 line of resolvers.csv" in again.stderr and json.loads(again.stdout)[0]["doq"] == 2
    assert (home / "published/latest/resolvers.txt").read_text() == "127.53.0.10\n"


@pytest.mark.long
def test_a_scouted_routine_finds_resolvers_with_dot_and_their_neighbours(doqscan, database, home):
    with_dot = [Host(ip, protocols=frozenset({"dot"})) for ip in ("127.53.0.1", "127.53.2.1")]
    neighbour, alone = Host("127.53.0.2"), Host("127.53.3.1")
    for monday, hosts in zip(MONDAYS, (with_dot[:1], with_dot), strict=False):
        with serving([*hosts, neighbour, alone]):
            doqscan("weekly", *SMALL, "--scout", "--near-known", "24", "--date", monday)
    scans = query(
        database, "SELECT stage, addresses FROM weekly_scans JOIN scan_overview ON id = scan_id ORDER BY id"
    )
    assert [tuple(scan.values()) for scan in scans] == [
        ("scout", 1),
        ("recheck", 1),
        ("sweep", 256),
        ("scout", 2),
    ]
    weeks = query(database, "SELECT doq, complete, gone FROM adoption_weekly JOIN churn_weekly USING (week)")
    assert [tuple(week.values()) for week in weeks] == [(1, False, 0), (3, False, 0)]
    impatient = ("--scout", "--near-known", "24", "--outage-wait", 1)
    outage = doqscan("weekly", *SMALL, *impatient, "--date", MONDAYS[2], status=1)
    assert "resolvers fell from 3 in the week of 2026-01-12 to 0" in outage.stderr


def test_the_plan_of_a_scouted_week_fits_a_link_that_a_full_sweep_does_not(doqscan, tmp_path):
    weekly = ("weekly", "0.0.0.0/0", "-B", "100M", "--probe", "initial", "--dry-run", "--format", "json")
    [scout] = json.loads(doqscan(*weekly, "--scout").stdout)
    assert (scout["stage"], scout["partial"], scout["bytes"]) == ("scout", True, 84 * 3_702_257_664)
    assert "a rate of at least 18365 " in doqscan(*weekly, "--scout", "--full-every", "4", status=2).stderr
    assert "only --scout finds new resolvers" in doqscan(*weekly, "--full-every", "0", status=2).stderr
