"""Prints a benchmark's results beside their targets."""


def heading() -> None:
    show("What", "Target", "Result")


def show(what: str, target: str, result: str, met: bool | None = None) -> None:
    verdict = "" if met is None else "met" if met else "missed"
    print(f"{what:46} {target:24} {result:44} {verdict}".rstrip(), flush=True)
