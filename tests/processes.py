"""A look at the processes that a scan, a verifier or a command has started."""

from contextlib import suppress
from pathlib import Path


def _parents():
    """Of every process that has not ended."""
    found = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, parent = path.read_text().rpartition(")")[2].split()[:2]
            if state != "Z":
                found[int(path.parent.name)] = int(parent)
    return found


def descendants(pid):
    """The command line of each, by its id."""
    parents, family, found = _parents(), [pid], {}
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    for member in family[1:]:
        with suppress(OSError):
            found[member] = Path(f"/proc/{member}/cmdline").read_text().replace("\0", " ")
    return found


def children(pid, *roles):
    """The ChildProcesses in these roles. Others may come at any time, as for an earlier test's muted port."""
    endings = tuple(f"serve {role} " for role in roles)
    return [child for child, command in descendants(pid).items() if command.endswith(endings)]


def alive(pids):
    return set(pids) & _parents().keys()
