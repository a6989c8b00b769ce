"""`doqscan lab`: runs a command beside a simulated population of hosts."""

import math
import os
import re
from dataclasses import replace
from pathlib import Path

import click

from doqscan.cli.base import command, location
from doqscan.cli.options import DURATION
from doqscan.lab import internet
from doqscan.lab.block import Block
from doqscan.lab.hosts import NETWORK
from doqscan.lab.network.link import NETWORKS, Link
from doqscan.lab.population import DEFAULT_HOSTS, MAX_HOSTS, population
from doqscan.lab.proxies import PROXIES
from doqscan.lab.sites import SITES


def _delays(ctx: click.Context, option: click.Parameter, text: str | None) -> tuple[float, float] | None:
    """The shortest and the longest, in seconds."""
    if text is None:
        return None
    ends = [
        click.FloatRange(0, 60_000)(end, option, ctx) for end in re.split(r"(?<=[\d ])-", text, maxsplit=1)
    ]
    if ends[0] > ends[-1]:
        raise click.BadParameter(f"the range {text} must start with its shorter delay")
    return ends[0] / 1000, ends[-1] / 1000


def _outage(ctx: click.Context, option: click.Parameter, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    start, dash, end = text.partition("-")
    ends = DURATION(start, option, ctx), DURATION(end, option, ctx) if end else math.inf
    if not dash or ends[0] >= ends[1]:
        raise click.BadParameter(f"{text!r} is not a start and a later end, such as 5-9, or 5- for no end")
    return ends


@command(
    "lab",
    example=f"""
    doqscan lab -- doqscan run {NETWORK} --allow-reserved --rate 0
    doqscan lab --network 3g --truth truth.jsonl -- bash
    """,
    context_settings={"allow_interspersed_args": False},
)
@click.argument("words", metavar="-- COMMAND...", nargs=-1, required=True)
@click.option(
    "--hosts",
    type=click.IntRange(0, MAX_HOSTS),
    metavar="N",
    help=f"The hosts in week 0.  [default: {DEFAULT_HOSTS}, or {internet.HOSTS} with --internet]",
)
@click.option(
    "--seed",
    type=int,
    metavar="N",
    default=0,
    help="Picks the addresses, the churn, the delays and the losses.",
)
@click.option("--week", type=click.IntRange(0), metavar="N", default=0, help="Weeks of growth and churn.")
@click.option("--misbehaving", is_flag=True, help="Add hosts that stall, flood and mislead.")
@click.option(
    "--nonconforming",
    is_flag=True,
    help="Add a host for each check of `doqscan check`, which breaks that rule alone.",
)
@click.option(
    "--block",
    "with_block",
    is_flag=True,
    help=f"Add {Block.network}, which answers every SYN and probe, and hides three resolvers.",
)
@click.option(
    "--internet",
    "like_internet",
    is_flag=True,
    help="Add two blocks of non-resolvers that send Retry, and an operator with 2/3 of the resolvers.",
)
@click.option(
    "--outage",
    metavar="FROM-[UNTIL]",
    callback=_outage,
    help="Lose every packet between these times after the first, as in 5-9 or 1m-90s.",
)
@click.option(
    "--delay",
    metavar="MS[-MS]",
    callback=_delays,
    help="The added round trip. With a range, as in 10-200, each host has its own.",
)
@click.option(
    "--proxy-delay",
    type=click.FloatRange(0, 60_000),
    metavar="MS",
    help=f"Add proxies, this round trip away: {', '.join(proxy.url for proxy in PROXIES)}.",
)
@click.option(
    "--loss", type=click.FloatRange(0, 1), metavar="P", help="The share of packets lost each way, as in 0.02."
)
@click.option(
    "--network", type=click.Choice(list(NETWORKS)), help="Delay, loss and bandwidth of a mobile link."
)
@click.option(
    "--truth",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write what a verification must find, as a JSON line per endpoint.",
)
def cli(
    words: tuple[str, ...],
    hosts: int | None,
    seed: int,
    week: int,
    misbehaving: bool,
    nonconforming: bool,
    with_block: bool,
    like_internet: bool,
    outage: tuple[float, float] | None,
    delay: tuple[float, float] | None,
    proxy_delay: float | None,
    loss: float | None,
    network: str | None,
    truth: Path | None,
) -> None:
    """Run a command beside a simulated population of hosts.

    The hosts serve real protocols on addresses in 127.53.0.0/16, in a network namespace that no packet can
    leave. The exit status is the command's.
    """
    # These load aioquic, which `doqscan --help` should not wait for.
    from doqscan.lab.cdn import NAME_SERVER
    from doqscan.lab.launch import launch
    from doqscan.lab.misbehaving import MISBEHAVING
    from doqscan.lab.nonconforming import NONCONFORMING

    link = replace(NETWORKS[network] if network else Link(), outage=outage)
    if delay is not None:
        link = replace(link, round_trip=delay[0], spread=delay[1] - delay[0])
    if loss is not None:
        link = replace(link, loss=loss)
    if hosts is None:
        hosts = internet.HOSTS if like_internet else DEFAULT_HOSTS
    everyone, blocks = population(hosts, seed, week), list[Block]()
    if like_internet:
        everyone += internet.big_operator(everyone)
        blocks += internet.BLOCKS
    everyone += [*(MISBEHAVING.values() if misbehaving else ()), *SITES, NAME_SERVER]
    everyone += NONCONFORMING.values() if nonconforming else ()
    if with_block:
        everyone += Block().resolvers(seed=seed)
        blocks.append(Block())
    if url := location().url:  # so that `doqscan --db URL lab -- doqscan run` stores where it was told to
        os.environ["DOQSCAN_DB"] = url
    to_proxies = None if proxy_delay is None else Link(proxy_delay / 1000)
    launch(words, everyone, link, seed, truth, blocks, to_proxies)
