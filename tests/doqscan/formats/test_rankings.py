"""Tranco files and plain lists of sites."""

import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import InputError
from doqscan.formats.rankings import read_ranking

SITES = ["b.test", "a.test", "c.test"]


def read(folder, content, **more):
    path = folder / "sites.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_ranking(path, **more)


@pytest.mark.parametrize(
    "content",
    [
        "1,b.test\r\n2,a.test\r\n3,c.test\r\n",
        "b.test\nA.TEST.\n\n# a comment\nc.test  # a note\nb.test",
        "2,a.test\n1,b.test\n3,c.test\n",
        'Top sites, from tranco.test today\n\n"Rank";"Domain"\n"1";"b.test"\n;\n2;a.test\n"1.000";c.test\n',
        "domain\trank\nc.test\t3\nb.test\t1\na.test\t2\n",
        "domain,visits\nb.test,30\na.test,20\nc.test,10\n",
        "GlobalRank,TldRank,Domain,TLD\n1,7,b.test,test\n2,1,a.test,test\n3,2,c.test,test\n",
        "origin,rank\nhttps://b.test,1000\nhttps://a.test,1000\nhttp://c.test,5000\n",
        "1 b.test\n2 a.test\n10 c.test\n",
        "1.0,b.test,,\n2.0,a.test,,\n3.0,c.test,,\n",
        "1,b.test\n2,a.test\n3,c.test\n".encode("utf-16"),
        gzip.compress(b"1,b.test\n2,a.test\n3,c.test\n", mtime=0),
    ],
    ids=range(12),
)
def test_a_list_gives_its_sites_by_rank_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == SITES
    assert read(tmp_path, content, top=2) == SITES[:2]


def test_a_url_keeps_its_commas_and_its_fragment(tmp_path):
    urls = ["https://a.test/?q=1,2;3", "https://b.test/#top"]
    assert read(tmp_path, "\n".join(urls), parse=str) == urls


def test_an_international_name_is_spelled_in_ascii(tmp_path):
    assert read(tmp_path, "1,Bücher.test\n") == ["xn--bcher-kva.test"]


@pytest.mark.parametrize("content", ["", "# nothing yet\n", "rank,domain\n"])
def test_a_list_may_be_empty(tmp_path, content):
    assert read(tmp_path, content) == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,a.test\n2,b..test\n", "sites.csv:2: b..test is not a domain name"),
        ("a..test\nb.test\n", "sites.csv:1: a..test is not a domain name"),
        ("1,a.test\n2\n", "sites.csv:2: column 2 has no site"),
        ("1,a.test\nsecond,b.test\n", "sites.csv:2: column 1 has no rank"),
        ("1,a.test\n#N/A,b.test\n", "sites.csv:2: column 1 has no rank"),
        ("some words\nand more\n", "sites.csv:1: there is no site in 'some words'"),
    ],
)
def test_a_bad_line_is_named(tmp_path, content, message):
    with pytest.raises(InputError) as raised:
        read(tmp_path, content)
    assert str(raised.value).endswith(message)


@given(st.permutations(range(1, 9)), st.integers(1, 9), st.sampled_from(",;\t"))
def test_the_order_of_the_rows_does_not_matter(tmp_path_factory, ranks, top, delimiter):
    content = "".join(f"{rank}{delimiter}site{rank}.test\n" for rank in ranks)
    expected = [f"site{rank}.test" for rank in range(1, 9)][:top]
    assert read(tmp_path_factory.mktemp("ranking"), content, top=top) == expected
