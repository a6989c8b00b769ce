"""The table gives the answers of the binary search."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.spans import Spans
from scanner.targets.membership import Membership

addresses = st.sampled_from([0, 2**32 - 1]) | st.integers(0, 2**32 - 1)


@pytest.mark.long
@given(addresses, addresses, st.integers(0, 2**32), st.sampled_from([1, 300, 2**20]))
def test_a_long_list_is_looked_up_right_at_every_edge(one, other, seed, longest):
    random, low, high = np.random.default_rng(seed), min(one, other), max(one, other)
    first = np.append(random.integers(low, high + 1, 400), random.integers(0, 2**32, 400))
    last = np.minimum(first + random.integers(0, longest, 800), 2**32 - 1)
    spans = Spans.merged(first.astype(np.uint32), last.astype(np.uint32))
    asked = np.concatenate(
        [first - 1, first, last, last + 1, random.integers(low, high + 1, 2000), [low, high]]
    )
    asked = asked.clip(low, high).astype(np.uint32)
    membership = Membership(spans, Spans(np.array([low], np.uint32), np.array([high], np.uint32)))
    assert membership.contains(asked).tolist() == spans.contains(asked).tolist()
