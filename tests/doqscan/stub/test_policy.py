"""Which upstream, and which decoys: with no socket and no clock."""

import random
import stat
from collections import Counter

import pytest

from blocklists.errors import DoqscanError
from doqscan.forwarding.wire import CD, Question
from doqscan.stub.decoys import LONGEST_DELAY, VISIT_SECONDS, Decoys
from doqscan.stub.names import to_text, to_wire
from doqscan.stub.pins import Pins, load_pins, save_pins
from doqscan.stub.policy import Policy

LABELS = [f"udp://127.0.8.{number}:53" for number in range(8)]
POPULAR = [f"top{rank}.test" for rank in range(1, 601)]


def policy(key=b"k", labels=LABELS):
    return Policy(labels, Pins(key), race=2)


def draw(policy, site, tried=(), now=0):
    return [upstream.label for upstream in policy.contestants(policy.pins.digest(site), tried, now)]


def test_each_of_eight_upstreams_races_for_a_quarter_of_the_sites():
    ours = policy()
    seen = Counter(label for number in range(4000) for label in draw(ours, b"%d" % number))
    assert seen.total() == 8000 and [seen[label] for label in LABELS] == [pytest.approx(1000, abs=90)] * 8


def test_a_sites_draw_depends_on_the_key_and_not_on_the_order_of_the_upstreams():
    first, backwards, other = (
        [draw(ours, b"%d" % number) for number in range(20)]
        for ours in (policy(), policy(labels=LABELS[::-1]), policy(b"other"))
    )
    assert first == backwards != other


def test_a_failing_upstream_gets_one_chance_after_ever_longer_rests():
    upstream = policy().upstreams[0]
    for _ in range(100):  # as when a connection with many queries breaks
        upstream.failed(now=0)
    chances = []
    for now in range(100):
        if upstream.available(now):
            chances.append(now)
            upstream.asked(now)
            upstream.failed(now)
    assert chances == [1, 3, 7, 15, 31, 61, 91]
    upstream.answered(0.01)
    assert (upstream.available(100), upstream.failing, upstream.failures) == (True, False, 107)


def test_failing_upstreams_are_the_last_resort_and_excluded_ones_none():
    ours = policy(labels=LABELS[:3])
    good, bad, excluded = ours.upstreams
    excluded.excluded = True
    for _ in range(3):
        bad.failed(now=0)
    assert [draw(ours, b"a", tried) for tried in ([], [good], [good, bad])] == [[good.label], [bad.label], []]


def test_of_races_that_overlap_the_first_winner_keeps_the_site():
    ours = policy()
    site, (a, b, c, *_) = ours.pins.digest(b"a"), ours.upstreams
    ours.won(site, a, replaces=None)
    ours.won(site, b, replaces=None)
    assert ours.pinned(site, 0) is a
    ours.won(site, c, replaces=a.digest)
    assert (ours.pinned(site, 0), +ours.pins.sites) == (c, {c.digest: 1})


def test_pins_are_bounded_and_the_one_used_longest_ago_goes():
    pins = Pins(limit=2)
    pins.set(b"a", b"1")
    pins.set(b"b", b"1")
    pins.get(b"a")
    pins.set(b"c", b"2")
    assert ([pins.get(site) for site in (b"a", b"b", b"c")], pins.sites) == (
        [b"1", None, b"2"],
        {b"1": 1, b"2": 1},
    )


def test_stored_pins_are_private_and_a_damaged_file_is_named_and_kept(tmp_path):
    pins = load_pins(path := tmp_path / "stub" / "pins")
    pins.set(pins.digest(b"secret"), pins.digest(b"upstream"))
    save_pins(path, pins.to_bytes())
    again = load_pins(path)
    assert (
        again.get(again.digest(b"secret")) == again.digest(b"upstream") and b"secret" not in path.read_bytes()
    )
    assert [stat.S_IMODE(each.stat().st_mode) for each in (path, path.parent)] == [0o600, 0o700]
    path.write_bytes(damaged := path.read_bytes()[:-1])
    with pytest.raises(DoqscanError, match="pins is damaged; delete it"):
        load_pins(path)
    assert path.read_bytes() == damaged


def beside(decoys, name, rdtype=1, now=0.0):
    return [
        to_text(decoy.question.name)[:-1] for decoy in decoys.beside(Question(to_wire(name), rdtype), now)
    ]


def test_only_sites_outside_the_top_500_get_decoys_and_those_come_evenly_from_the_top_50():
    decoys = Decoys(POPULAR, 4, random.Random(1))
    assert [len(beside(decoys, name)) for name in ("www.top500.test", "1.8.in-addr.arpa")] == [0, 0]
    drawn = [beside(decoys, f"top{rank}.test") for rank in range(501, 601)]
    assert {len(set(names)) for names in drawn} == {4}
    assert Counter(name for names in drawn for name in names).keys() == set(POPULAR[:50])
    assert len({name for names in drawn[:12] for name in names}) == 48


def test_decoys_copy_all_but_the_name_and_come_at_random_times():
    real = Question(to_wire("rare.test"), 65, flags=CD, dnssec_ok=True, options=b"\0\3\0\0")
    inserted = Decoys(POPULAR, 50, random.Random(1)).beside(real, 0)
    assert {decoy.question._replace(name=real.name) for decoy in inserted} == {real}
    assert len({decoy.delay for decoy in inserted if 0 < decoy.delay < LONGEST_DELAY}) == 50


def test_a_visit_has_one_set_of_decoys_for_each_type_that_it_begins_with():
    decoys = Decoys(POPULAR, 2, random.Random(1))
    first = beside(decoys, "rare.test")
    assert beside(decoys, "rare.test", 28, now=0.01) == first
    assert beside(decoys, "img.rare.test", now=0.5) == beside(decoys, "rare.test", 15, now=60) == []
    assert len(set(beside(decoys, "rare.test", now=VISIT_SECONDS)) - set(first)) == 2
