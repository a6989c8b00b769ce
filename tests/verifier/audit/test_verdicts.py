"""What each response counts as, and what follows from them together."""

import pytest

from verifier.audit.controls import Question
from verifier.audit.staleness import Staleness
from verifier.audit.verdicts import audit_from, is_right
from verifier.record import Answer, Control, ControlResponse

PUBLIC, OTHER = "198.41.0.4", "192.5.5.241"  # only ever inside answers


@pytest.mark.parametrize(
    ("rcode", "answer", "known", "absent", "bogus", "filter"),
    [
        ("NOERROR", {"addresses": (PUBLIC,)}, True, False, False, True),
        ("NOERROR", {"addresses": (PUBLIC, OTHER)}, False, False, False, True),
        ("NOERROR", {"addresses": ("10.0.0.1",)}, False, False, None, False),
        ("NOERROR", {"addresses": ("0.0.0.0",)}, False, None, None, False),
        ("NOERROR", {"addresses": (OTHER,), "extended_errors": (17,)}, False, None, None, False),
        ("NOERROR", {}, False, True, None, False),
        ("NOERROR", {"flags": ("tc",)}, None, None, None, None),
        ("NXDOMAIN", {}, False, True, None, False),
        ("REFUSED", {}, False, None, None, False),
        ("SERVFAIL", {"extended_errors": (6,)}, None, None, True, None),
        ("SERVFAIL", {"extended_errors": (15,)}, False, None, None, False),
        ("NOTIMP", {}, None, None, None, None),
    ],
)
def test_each_response_to_each_control(rcode, answer, known, absent, bogus, filter):
    questions = [
        Question(Control(each), "a", None, (PUBLIC,)) for each in ("known", "absent", "bogus", "filter")
    ]
    found = [is_right(question, rcode, Answer(**answer), False) for question in questions]
    assert found == [known, absent, bogus, filter]


def test_allow_reserved_makes_a_reserved_address_normal_but_not_the_null_one():
    question = Question(Control.FILTER, "a", "ads")
    found = [is_right(question, "NOERROR", Answer(addresses=(ip,)), True) for ip in ("10.0.0.1", "0.0.0.0")]
    assert found == [True, False]


def responses(**results):
    """A keyword is a control, or else the category of a filter."""
    return [
        ControlResponse(control=Control(name), name="x", rcode="NOERROR", right=right)
        if name in list(Control)
        else ControlResponse(control=Control.FILTER, name=name, category=name, rcode="NOERROR", right=right)
        for name, right in results.items()
    ]


@pytest.mark.parametrize(
    ("results", "expected"),
    [
        ({"known": True, "absent": True, "malware": False, "ads": False}, (True, None, ("ads", "malware"))),
        ({"known": True, "absent": None, "ads": True, "adult": None}, (None, None, None)),
        ({"known": None, "absent": False, "ads": True}, (False, None, ())),
        ({"known": False, "ads": False}, (False, None, None)),
        ({"known": None, "ads": False}, (None, None, None)),
        ({"ads": False, "adult": None}, (None, None, ("ads",))),
        ({"signed": True, "bogus": True, "bogus_cd": True}, (None, True, None)),
        ({"signed": True, "bogus": True, "bogus_cd": None}, (None, None, None)),
        ({"signed": None, "bogus": True, "bogus_cd": True}, (None, None, None)),
        ({"signed": None, "bogus": False}, (None, False, None)),
        ({"signed": True}, (None, None, None)),
    ],
)
def test_unknown_is_never_a_verdict(results, expected):
    audit = audit_from(responses(**results))
    assert (audit.honest, audit.dnssec, audit.filters) == expected


def test_a_void_control_counts_as_not_asked():
    audit = audit_from(responses(known=False, absent=True, ads=False), void={"known x", "signed y"})
    assert (audit.honest, audit.filters, audit.void) == (True, ("ads",), ("known x",))


@pytest.mark.parametrize(
    ("failing", "passing", "void"),
    [
        ([1] * 9, [1], True),
        ([1] * 8, [1, 1], False),
        ([1] * 5, [], True),
        ([500] * 4, [], False),  # too few operators
        ([500] + [1] * 5, [1] * 5, False),  # one large operator blocks it
        ([1] * 20, [50], False),  # one large operator shows that it resolves
    ],
)
def test_a_control_is_void_if_nearly_all_resolvers_of_many_operators_fail_it(failing, passing, void):
    staleness = Staleness()
    for operator, size in enumerate(failing + passing):
        for _ in range(size):
            right = operator >= len(failing)
            staleness.add(operator, responses(known=right, ads=right, bogus=False, absent=True))
    assert list(staleness.void()) == ["filter ads", "known x"] * void
