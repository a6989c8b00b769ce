import pytest

from blocklists.lists import read_list


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("lists") / "list.txt"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(scope="module")
def read(saved):
    """A list's addresses as targets or as exclusions, and the messages without the file's name."""

    def read(content, excluding, column=None):
        said = []
        addresses = read_list(
            saved(content), excluding=excluding, say=lambda _, text: said.append(text), column=column
        )
        return addresses, [text.partition("list.txt")[2] for text in said]

    return read
