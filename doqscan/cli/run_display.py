"""Shows a scan and its verification side by side."""

from typing import Self

from doqscan.cli.base import progress
from doqscan.cli.scan_display import ScanProgress
from doqscan.jobs.shard import Progress
from scanner.plan import Plan


class RunProgress:
    """A watcher for `run_shard`: two bars on a terminal, and the scan's summary at the end."""

    def __init__(self, plan: Plan) -> None:
        self._scan = ScanProgress(plan)
        self.scan_id: int | None = None

    def __enter__(self) -> Self:
        self._scan.__enter__()
        self._bar = progress(0, " endpoints", "verify")
        return self

    def __call__(self, state: Progress) -> None:
        self.scan_id = state.scan_id
        if state.update.position and state.update is not self._scan.last:
            self._scan.add(state.update)
        self._bar.total = state.queued
        self._bar.update(state.checked - self._bar.n)

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        self._scan.__exit__()
