"""The report's operators, its range of weeks, and its figures as files for a paper."""

import csv
import re

import pypdf
import pytest

from doqscan.report import charts
from doqscan.report.page import read_report
from tests.doqscan.inventory.test_operators import certified
from tests.doqscan.report.test_report import Page, locate, report
from tests.inventories import opt_out, scan, week


def hosts(big, *others):
    return [certified(n, "dns.big.org") for n in big] + [
        certified(n, f"dns.own-{name}.org") for n, name in others
    ]


async def fill(inventory):
    await scan(inventory, 0, hosts([1, 2], (50, "a"), (51, "b")))
    await scan(inventory, 1, hosts([1, 2, 3, 4, 5, 6], (60, "a"), (52, "c")))
    await scan(inventory, 2, hosts([1, 2, 3]))


def drawn(figure, monkeypatch):
    canvases = []
    monkeypatch.setattr(charts.Canvas, "savefig", lambda canvas, *_, **__: canvases.append(canvas))
    figure.render("svg")
    return canvases[0].axes


async def figures(inventory):
    _, sections = await read_report(inventory)
    return {block.caption.split(",")[0]: block for section in sections for block in section.blocks}


@pytest.mark.long
async def test_a_range_of_weeks_has_its_own_totals_operators_and_figures(inventory, doqscan, tmp_path):
    await fill(inventory)
    done = doqscan("report", "--from", "2026-01-06", "--to", "2026-01-14", "--figures", "figures", "-o", "-")
    page = Page(done.stdout)
    assert "operators3" in page.text and "largest operator75%" in page.text and "2026-01-19" not in page.text
    assert page.table("Operators in")[0] == ["big.org", "6", "75.0%"]
    assert page.table("operators behind") == [
        ["big.org", "4", "4", "0", "0", "0"],
        ["own-b.org", "-1", "0", "1", "0", "0"],
        ["own-c.org", "1", "1", "0", "0", "0"],
        ["own-a.org", "0", "0", "0", "1", "0"],
    ]
    assert page.table("still there") == [["1", "4", "2", "50.0%"]]
    assert not any("big.org" in svg for svg in page.figures.values())

    def lines(name):
        return list(csv.reader((tmp_path / "figures" / name).read_text().splitlines()))

    assert [caption for _, caption in lines("captions.csv")[1:]] == list(page.figures)
    assert lines("resolvers-of-each-weeks-largest-operator.csv") == [
        ["week", "series", "addresses", "complete"],
        ["2026-01-05", "Largest operator", "2", "true"],
        ["2026-01-12", "Largest operator", "6", "true"],
        ["2026-01-05", "All others", "2", "true"],
        ["2026-01-12", "All others", "2", "true"],
    ]
    for name, _ in lines("captions.csv")[1:]:
        (sheet,) = pypdf.PdfReader(tmp_path / "figures" / name).pages
        assert sheet.extract_text() and len(lines(name.replace(".pdf", ".csv"))) > 1
        assert {font.get_object()["/Subtype"] for font in sheet["/Resources"]["/Font"].values()} == {"/Type0"}
    assert (
        "from 2026-01-05 to 2026-01-19"
        in doqscan("report", "--from", "2027-01-01", "-o", "-", status=2).stderr
    )


@pytest.mark.long
async def test_the_operators_behind_a_change_are_not_those_that_an_incomplete_week_left_out(inventory):
    await scan(inventory, 0, hosts([1, 2]))
    await scan(inventory, 1, [], state="interrupted")
    await scan(inventory, 2, hosts([1, 2], (50, "a")))
    assert (await report(inventory)).table("behind the change from 2026-01-05") == [
        ["own-a.org", "1", "1", "0", "0", "0"]
    ]


@pytest.mark.long
async def test_an_operator_that_opted_out_is_counted_and_not_named(inventory):
    await scan(inventory, 0, hosts([1], (50, "a")))
    await scan(inventory, 1, hosts([1], (51, "b")))
    for host in (50, 51):
        await opt_out(inventory, host)
    text = (await report(inventory)).text
    assert "own-" not in text and "operators2" in text


async def test_a_series_has_one_colour_and_a_colour_one_series(inventory, monkeypatch):
    await fill(inventory)
    found, looks = await figures(inventory), {}
    for caption in ("Addresses that replied to a probe", "Verified DoQ resolvers"):
        (axes,) = drawn(found[caption], monkeypatch)
        (legend,) = axes.figure.legends
        looks |= {
            text.get_text(): line.get_color()
            for text, line in zip(legend.texts, legend.legend_handles, strict=True)
        }
    assert looks.pop("Verified") == looks["DoQ"]
    assert len(set(looks.values())) == len(looks) == 9


async def test_one_loss_beside_many_gains_has_a_tick_below_zero(inventory, monkeypatch):
    await scan(inventory, 0, [1])
    await scan(inventory, 1, range(2, 60))
    (axes,) = drawn((await figures(inventory))["Resolvers gained and lost."], monkeypatch)
    assert axes.get_ylim()[0] <= min(axes.get_yticks()) < 0


@pytest.mark.filterwarnings("error:constrained_layout")
@pytest.mark.parametrize(("rare", "panels"), [(0.02, 3), (0.3, 1)])
def test_rare_values_get_a_strip_each(rare, panels):
    series = {
        name: {week(0): share, week(1): share} for name, share in (("v1", 0.9), ("v2", rare), ("29", rare))
    }
    figure = charts.weekly_lines("", series, (), shares=True)
    assert figure.svg.count(b'id="axes_') == panels


@pytest.mark.long
async def test_countries_from_iptoasn_carry_a_caveat(inventory):
    for number in (0, 1):
        await scan(inventory, number, [1])
        await locate(inventory, number, 1, "SE", 64500, "Net")
    assert "iptoasn" not in (await report(inventory)).text
    await inventory.pool.execute("UPDATE locations SET country_of_as = true")
    captions = [caption for caption in await figures(inventory) if "iptoasn" in caption]
    assert [re.search(r"by (\w+)", each)[1] for each in captions] == ["continent"] * 2 + ["country"] * 2
