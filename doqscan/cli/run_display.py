"""Shows a scan and its verification side by side."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from doqscan.cli.base import progress
from doqscan.cli.scan_display import ScanProgress, show_plan
from doqscan.jobs.pipeline import Progress, Watcher
from doqscan.jobs.shard import Display
from scanner.plan import Plan


@contextmanager
def _bars(plan: Plan) -> Iterator[Watcher]:
    """Two bars on a terminal, and the scan's summary at the end."""
    with ScanProgress(plan) as scan, closing(progress(0, " endpoints", "verify")) as bar:

        def watch(state: Progress) -> None:
            if state.update.position and state.update is not scan.last:
                scan.add(state.update)
            bar.total = state.queued
            bar.set_postfix_str(f"backlog {state.backlog:,}", refresh=False)
            bar.update(state.checked - bar.n)

        yield watch


TERMINAL = Display(show_plan, _bars)
