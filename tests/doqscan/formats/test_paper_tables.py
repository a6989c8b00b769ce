"""Tables for a paper, in Markdown and LaTeX."""

import io
import re

from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from doqscan.formats.tables import TableWriter

ROWS = [{"server_name": "xn--a.test", "n": 7}, {"server_name": None, "n": 1200}]
texts = st.text("ab1 _*`[]()<>|&~$^@:/\\#%{}!-;", min_size=1).map(str.strip).filter(bool)


def written(format, rows, columns=("server_name", "n")):
    with TableWriter(stream := io.StringIO(), format, columns) as table:
        for row in rows:
            table.write(row)
            table.flush()
    return stream.getvalue()


def test_numbers_are_flush_right_and_the_frame_is_written_once():
    assert written("markdown", ROWS).splitlines() == [
        "| server_name | n |",
        "|-------------|--:|",
        "| xn--a.test  | 7 |",
        "|             | 1200 |",
    ]
    assert written("latex", ROWS).splitlines() == [
        r"\begin{tabular}{lr}",
        r"\hline",
        r"server\_name & n \\",
        r"\hline",
        r"xn-{}-a.test & 7 \\",
        r"             & 1200 \\",
        r"\hline",
        r"\end{tabular}",
    ]
    assert written("latex", []).count("tabular") == 2


@given(texts)
@example("<script>[a](http://b) a\\|b &amp; __a__")
def test_a_markdown_parser_reads_back_the_same_text(text):
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(written("markdown", [{"a": text}], "a"))
    _, cell = (token for token in tokens if token.type == "inline")
    assert [(child.type, child.content) for child in cell.children] == [("text", text)]


@given(texts)
def test_latex_is_left_no_command_but_those_that_print_a_character(text):
    line = written("latex", [{"a": text}], "a").splitlines()[4].removesuffix(r" \\")
    printing = r"\\[#$%&_{}]|\\text(backslash|ascii(tilde|circum|grave)|less|greater|bar)\{\}|\{[\[\]*]\}"
    rest = re.sub(printing, ".", line).replace("-{}", "-")
    assert len(rest) == len(text) and not set(rest) & set("\\#$%&_{}~^<>|[]*`")
