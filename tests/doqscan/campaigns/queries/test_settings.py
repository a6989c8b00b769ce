"""Settings, targets and the schedule, none of which sends anything."""

import json
import math
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import InputError
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.rounds import next_due
from doqscan.campaigns.targets import Target, targets_at, targets_of
from verifier.record import PROTOCOLS, Endpoint

IP = ip_address("127.0.0.1")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"protocols": ["doq", "dns"]}, "--protocols has no 'dns'"),
        ({"protocols": []}, "--protocols is empty"),
        ({"mode": "warm"}, "--mode"),
        ({"rounds": 0}, "--rounds"),
        ({"batch": 1001}, "--batch"),
        ({"concurrency": 0}, "--concurrency"),
        ({"every": math.nan}, "--every"),
        ({"max_lag": math.nan}, "--max-lag"),
        ({"timeout": math.inf}, "--timeout"),
        ({"queries": ["a.test", "b.test"]}, "give one --query"),
        ({"queries": ["a..test"]}, "not a domain name"),
        ({"cache_miss": ""}, "--cache-miss"),
        ({"cache_miss": "com."}, "a zone of your own"),
        ({"cache_miss": ".".join(["x" * 60] * 4)}, "room for a label"),
    ],
)
def test_a_bad_setting_is_named(options, words):
    with pytest.raises(InputError, match=words):
        MeasureSettings(**options)


def test_settings_and_targets_come_back_from_json():
    settings = MeasureSettings(
        protocols=["dot", "doq"], mode="reused", queries=["a.test", "b.test"], sni="a.test"
    )
    assert MeasureSettings.from_json(json.loads(json.dumps(settings.to_json()))) == settings
    [target] = targets_at([Endpoint(IP, 853)], settings)
    assert Target.from_json(IP, json.loads(json.dumps(target.routes_json()))) == target


def test_an_address_is_one_target_however_it_is_given():
    given = [Endpoint(IP, 784), Endpoint(ip_address("::ffff:127.0.0.1"), 853), Endpoint(IP, 784)]
    [target] = targets_at(given, MeasureSettings())
    assert target.routes[0].ports == (853, 784)


def test_only_a_protocol_that_is_known_to_be_missing_is_left_out():
    results = {
        "dot": {"status": "failed", "failure": "timeout"},
        "doh": {"status": "failed", "failure": "local_error"},
        "doh3": None,
    }
    row = {"ip": IP, "port": None, "record": {"protocols": results}}
    [target] = targets_of([row], MeasureSettings())
    assert {route.protocol for route in target.routes} == set(PROTOCOLS) - {"dot"}


def test_rounds_that_are_on_time_do_not_drift():
    assert next_due(due=7200, started=7203, every=7200) == 14400


@given(st.floats(0, 1e6), st.floats(0, 1e5))
def test_however_late_a_round_is_the_next_keeps_its_distance(late, every):
    assert next_due(0, late, every) - late >= 0.9 * every - 1e-6


def test_an_address_keeps_its_own_name_for_every_protocol_and_sni_serves_the_rest(caplog):
    other = ip_address("127.0.0.2")
    names = [(ip_address("::ffff:127.0.0.1"), "Own.test."), (IP, "own.test"), (IP, "second.test")]
    targets = targets_at([Endpoint(IP, 853), Endpoint(other, 853)], MeasureSettings(sni="rest.test"), names)
    assert [{route.server_name for route in each.routes} for each in targets] == [{"own.test"}, {"rest.test"}]
    assert caplog.messages == [
        "127.0.0.1 is measured once, as own.test; measure second.test in a campaign of its own"
    ]


def test_protocols_and_modes_are_taken_in_any_letter_case():
    given = MeasureSettings(protocols=["DoT", "DOQ", "Do53_UDP"], mode="Cold")
    assert given == MeasureSettings(protocols=["doq", "do53_udp", "dot"], mode="cold")
