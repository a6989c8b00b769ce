"""What the tests of whole jobs share."""

import pytest


@pytest.fixture
def database(bundled_postgres, monkeypatch):
    url = bundled_postgres.new_database()
    monkeypatch.setenv("DOQSCAN_DB", url)
    return url
