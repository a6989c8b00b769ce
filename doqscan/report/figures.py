"""Writes the report's figures for a paper: each as a PDF, with its numbers as CSV."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from blocklists.errors import InputError
from doqscan.files import replacing
from doqscan.formats.tables import write_csv
from doqscan.report.blocks import Figure, Section

CAPTIONS = "captions.csv"


def write_figures(sections: Iterable[Section], folder: Path) -> int:
    """Returns how many there are. Files of the same names are replaced, and others stay."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None
    figures = [block for section in sections for block in section.blocks if isinstance(block, Figure)]
    taken: Counter[str] = Counter()
    captions = []
    for figure in figures:
        taken[name := _name(figure.caption)] += 1
        name += f"-{taken[name]}" * (taken[name] > 1)
        with replacing(folder / f"{name}.pdf", binary=True) as stream:
            stream.write(figure.render("pdf"))
        write_csv(folder / f"{name}.csv", list(figure.data[0]) if figure.data else [], figure.data)
        captions.append({"file": f"{name}.pdf", "caption": figure.caption})
    write_csv(folder / CAPTIONS, ("file", "caption"), captions)
    return len(figures)


def _name(caption: str) -> str:
    """The caption up to what changes with the data, so that a paper can keep including the file."""
    subject = re.split(r"[.,(:]| in the (?:incomplete )?week", caption)[0]
    return "-".join(re.findall("[a-z0-9]+", subject.lower().replace("'", "")))
