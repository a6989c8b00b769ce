"""docs/reference.md says what the commands take."""

import re
from pathlib import Path

from tests.reference import page

REFERENCE = Path(__file__).parents[3] / "docs" / "reference.md"


def test_the_reference_is_what_the_code_gives():
    assert REFERENCE.read_text().splitlines() == page().splitlines(), "run `make reference`"


def test_its_sample_configuration_loads(doqscan, tmp_path):
    (tmp_path / "a.toml").write_text(re.search(r"```toml\n(.*?)```", REFERENCE.read_text(), re.S)[1])
    (tmp_path / "exclusions.txt").write_text("127.0.0.1\n")
    words = ("scan", "127.0.0.0/31", "-p", 53, "--allow-reserved", "--list-targets", "--config", "a.toml")
    assert doqscan(*words).stdout == "127.0.0.0:53\n"
