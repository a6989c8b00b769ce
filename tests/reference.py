"""Prints docs/reference.md, from the commands themselves: `make reference`."""

import inspect
import re

import click

from doqscan.cli.base import SHORT_HELP
from doqscan.cli.config import key_of, own_keys, settable
from doqscan.cli.main import SECTIONS, cli

SHARED = "Every command"
OPENING = """\
# Reference

Every command, flag and configuration key. `make reference` writes this page from the code, so do not edit it.

## Settings

A setting comes from its flag, then from the environment, then from the TOML file given by `--config`. The
tables below give each flag's key in that file. Its variable is `DOQSCAN_` and the key in capitals, such as
`DOQSCAN_RATE`. A flag without a key can only be typed.

```toml
contact = "https://scan.example.org/"   # at the top: for every command that has the key
blocklist = ["exclusions.txt"]          # a list for a repeatable flag; paths are relative to this file
timeout = 3

[weekly]                                # in a table: for that command alone, and it wins
rate = 25000
scout = true

[pages]
timeout = "45s"
```

An unknown key is an error. Blocklists add up: those of the flags, the environment and the file all apply.

A few flags share their name with another command's, but mean something else. A top-level key and the plain
variable do not reach them, and the command warns if that leaves it with its default. Set them in the
command's table, or with their own variable:

| Key | Variable |
|---|---|
{own}

`DOQSCAN_HOME` is the folder of the embedded inventory and other state. `DOQSCAN_CONFIG` stands for
`--config`.

The exit status is 0 when done, 1 after a failure, 2 for bad usage or input, and 130 when interrupted.
"""


def commands(parent=None):
    """The context of each command, a group before its members."""
    parent = parent or click.Context(cli, info_name="doqscan", **cli.context_settings)
    for name in parent.command.list_commands(parent):
        ctx = click.Context(parent.command.get_command(parent, name), parent, name)
        yield ctx
        if isinstance(ctx.command, click.Group):
            yield from commands(ctx)


def name_of(ctx):
    return " ".join([name_of(ctx.parent), ctx.info_name]).strip() if ctx.parent else ""


def link(name):
    return f"[`{name}`](#{name.replace(' ', '-')})"


def prose(text):
    """With flags as code, and nothing else that Markdown would take for markup."""
    parts = re.split(r"(`[^`]*`|(?<![\w-])--?[a-zA-Z][\w-]*)", " ".join(text.split()))
    return "".join(
        f"`{part.strip('`')}`" if odd % 2 else re.sub(r"([<*])", r"\\\1", part)
        for odd, part in enumerate(parts)
    )


def key(ctx, option):
    name = key_of(option)
    if name in own_keys(ctx.command):
        return f"`[{ctx.info_name}] {name}`"
    return f"`{name}`" if option in settable(ctx.command).values() or name in ("db", "log_format") else ""


def table(ctx, options):
    rows = ["| Flag | Key | Meaning |", "|---|---|---|"]
    for option in options:
        flag, meaning = option.get_help_record(ctx)
        cells = (f"`{flag}`", key(ctx, option), prose(meaning))
        rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(rows)


def section(ctx, first_shown):
    name, command = name_of(ctx), ctx.command
    yield f"{'#' * (3 + name.count(' '))} {name}"
    yield from map(prose, inspect.cleandoc(command.help).replace("\b", "").split("\n\n"))
    examples = [line.strip() for line in command.example.strip().splitlines()]
    usage = " ".join(["doqscan", name, *command.collect_usage_pieces(ctx)])
    yield f"Usage: `{usage}`"
    if examples:
        yield "\n".join(["```sh", *examples, "```"])
    options = command.option_groups(ctx)
    del options[SHARED]
    if len(command.params) <= SHORT_HELP:
        options = {"Options": [option for each in options.values() for option in each]}
    groups = {title: table(ctx, each) for title, each in options.items() if each}
    repeated = {}
    for title, flags in groups.items():
        if title != "Options" and (first := first_shown.setdefault(flags, name)) != name:
            repeated.setdefault(first, []).append(f"*{title}*")
        else:
            yield flags if title == "Options" else f"*{title}*\n\n{flags}"
    if repeated:
        shared = (f"{', '.join(titles)} of {link(first)}" for first, titles in repeated.items())
        yield f"It also takes these flags: {'; '.join(shared)}."


def page():
    every = list(commands())
    own = (
        f"| `[{ctx.info_name}] {name}` | `{option.envvar}` |"
        for ctx in every
        for name, option in own_keys(ctx.command).items()
    )
    root = every[0].parent
    parts = [OPENING.format(own="\n".join(own)).strip(), f"## {SHARED}"]
    parts += ["These may stand before or after the command's name. `doqscan --version` prints the version."]
    parts += [table(root, [each for each in cli.option_groups(root)[SHARED] if each.name != "version"])]
    listed = (f"| {title} | {', '.join(map(link, each.summaries))} |" for title, each in SECTIONS.items())
    parts += ["## Commands", "\n".join(["| Section | Commands |", "|---|---|", *listed])]
    first_shown = {}
    for ctx in every:
        parts += section(ctx, first_shown)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")
