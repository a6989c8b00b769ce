"""Turns the fields of a settings class into flags, and their values back into one argument."""

import functools
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Option(click.Option):
    """An option that a long --help lists under `heading`."""

    def __init__(self, *args: Any, heading: str = "Options", **more: Any) -> None:
        super().__init__(*args, **more)
        self.heading = heading


def flags_of(settings: type, heading: str = "Options") -> Callable[..., Decorator]:
    """Gives `flag("-p --ports", metavar, help, **more)`, where `more` is for `click.option`.

    A flag has the default, and so the type, of the field of its name. A last word names another field:
    "--probe probes". A boolean field makes a switch, which turns it off if it starts with --no-.
    """

    def flag(names: str, metavar: str | None, help: str, **more: Any) -> Decorator:
        default = getattr(settings, names.split()[-1].lstrip("-").replace("-", "_"), None)
        given: dict[str, Any] = {"cls": Option, "heading": heading, "metavar": metavar, "help": help}
        if isinstance(default, bool):
            given["is_flag"] = True
            if names.startswith("--no-"):
                given["callback"] = lambda _ctx, _option, off: not off
        elif isinstance(default, tuple) and default:
            words = list(map(str, default))
            given |= {"default": words if more.get("multiple") else ",".join(words), "show_default": True}
        elif isinstance(default, int | float | str):
            given |= {"default": str(default).removesuffix(".0"), "type": type(default), "show_default": True}
        return click.option(*names.split(), **given | more)

    return flag


def bundle(name: str, build: Callable[..., Any], *options: Decorator) -> Decorator:
    """Adds the options to a command, which gets `build(**their values)` as its one argument `name`."""

    def with_options(function: Callable[..., Any]) -> Callable[..., Any]:
        return functools.reduce(lambda inner, option: option(inner), reversed(options), function)

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def bundled(*args: Any, **values: Any) -> Any:
            ours = click.command(name)(with_options(lambda: None)).params
            built = build(**{str(each.name): values.pop(str(each.name)) for each in ours})
            return function(*args, **values, **{name: built})

        return with_options(bundled)

    return decorate
