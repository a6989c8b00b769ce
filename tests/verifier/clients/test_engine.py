"""The internals of aioquic and h2 that the source relies on are still there, and it patches neither.

A renamed attribute or method raises nothing when we set or override it: it only stops having an effect.
"""

import ast
import inspect
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from aioquic.h3.connection import H3Connection
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.crypto import CryptoPair
from h2.connection import H2Connection

from verifier.clients.engine import _BULK

ROOT = Path(__file__).parents[3]
SOURCE = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("blocklists", "scanner", "verifier", "doqscan")
    for path in sorted((ROOT / package).rglob("*.py"))
    if path.stem != "__main__"
}
OF_PYTHON = {"_replace", "_asdict", "_fields", "_field_defaults", "_make", "_exit", "_sslobj"}

WHAT_CHANGES = """
import importlib, pkgutil, sys, aioquic, h2

def snapshot():
    owners = {name: module for name, module in sys.modules.items() if name.split(".")[0] in ("aioquic", "h2")}
    for name, module in list(owners.items()):
        owners |= {f"{name}.{key}": each for key, each in vars(module).items()
                   if isinstance(each, type) and each.__module__ == name}
    return {f"{name}.{key}": (each, repr(each) if isinstance(each, dict | list | set) else None)
            for name, owner in owners.items() for key, each in vars(owner).items()
            if key not in ("__builtins__", "__warningregistry__")}

for library in aioquic, h2:
    for module in pkgutil.walk_packages(library.__path__, library.__name__ + "."):
        importlib.import_module(module.name)
before = snapshot()
exec(sys.argv[1])
after = snapshot()
same = {name for name, (each, text) in before.items()
        if name in after and after[name][0] is each and after[name][1] == text}
print(*sorted((before | after).keys() - same))
"""


def changed_by(code):
    command = [sys.executable, "-c", WHAT_CHANGES, code]
    return subprocess.check_output(command, cwd=ROOT, text=True, timeout=120).split()


@pytest.mark.long
def test_importing_doqscan_leaves_aioquic_and_h2_as_they_were():
    assert changed_by(f"import {', '.join(SOURCE)}") == []


def test_a_patch_would_be_noticed():
    patch = (
        "aioquic.tls.pull_block = h2.connection.H2Connection.ping = None; aioquic.tls.CIPHER_SUITES.clear()"
    )
    expected = ["aioquic.tls.CIPHER_SUITES", "aioquic.tls.pull_block", "h2.connection.H2Connection.ping"]
    assert changed_by(patch) == expected


@pytest.fixture
def theirs():
    """An object of each class of theirs that we extend or reach into, which none of our code has touched."""
    quic = QuicConnection(configuration=QuicConfiguration())
    quic.connect("server", 0)
    return {type(each): each for each in (quic, CryptoPair(), H2Connection(), H3Connection(quic))}


@pytest.fixture(scope="module")
def trees():
    return {module: ast.parse(path.read_text()) for module, path in SOURCE.items()}


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def paths(tree, context=ast.expr_context):
    """Each `self.a.b` as `a.b`."""
    texts = {ast.unparse(node) for node in nodes(tree, ast.Attribute) if isinstance(node.ctx, context)}
    return {text[5:] for text in texts if text.startswith("self.") and text.replace(".", "").isidentifier()}


def own_names(tree):
    """What a class both declares and reads. What it only declares is there for its base to read."""
    declared = set()
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            declared |= paths(node, ast.Store) if node.name == "__init__" else {node.name}
        else:
            declared |= {name.id for name in nodes(node, ast.Name) if isinstance(name.ctx, ast.Store)}
    return declared & paths(tree, ast.Load)


def subclasses(trees):
    """Our classes that extend one of theirs, each with that base and its own syntax tree."""
    for module, tree in trees.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and node.bases:
                ours = getattr(import_module(module), node.name)
                bases = [base for base in ours.__mro__ if base.__module__.split(".")[0] in ("aioquic", "h2")]
                if bases and not issubclass(ours, Exception):
                    yield ours, bases[0], node


def relied_on(trees):
    """Pairs of a class of theirs and a path of attributes."""
    found = set()
    extending = list(subclasses(trees))
    for ours, base, tree in extending:
        own = set().union(*(own_names(node) for other, _, node in extending if issubclass(ours, other)))
        used = paths(tree) | {name for name in vars(ours) if is_private(name)}
        used |= {node.attr for node in nodes(tree, ast.Attribute) if ast.unparse(node.value) == "super()"}
        found |= {
            (base, path)
            for path in used
            if any(map(is_private, parts := path.split("."))) and parts[0] not in own
        }
    # h2 has no underscore on its internals, so all that is used of it counts.
    for tree in (node for module in trees.values() for node in nodes(module, ast.ClassDef)):
        for node in nodes(tree, ast.Assign):
            if isinstance(node.value, ast.Call) and ast.unparse(node.value.func).endswith("H2Connection"):
                root = ast.unparse(node.targets[0]).removeprefix("self.") + "."
                found |= {(H2Connection, each[len(root) :]) for each in paths(tree) if each.startswith(root)}
    return found


def missing(trees, theirs):
    """Each path that is broken, up to the first name that is gone."""
    gone = set()
    for kind, path in relied_on(trees):
        owner, names = theirs[kind], path.split(".")
        for count, name in enumerate(names, 1):
            if not hasattr(owner, name):
                gone.add(".".join(names[:count]))
                break
            owner = getattr(owner, name)
    return sorted(gone)


def test_every_internal_that_we_use_or_override_exists(trees, theirs):
    assert missing(trees, theirs) == []


def test_each_way_of_losing_an_internal_would_be_noticed(trees, theirs, monkeypatch):
    quic = theirs[QuicConnection]
    monkeypatch.delattr(QuicConnection, "_replenish_connection_ids")  # overridden, and never called
    del quic._host_cid_seq  # only set, by the lab
    del quic._packet_number  # read and set
    del quic.tls._supported_groups  # of another object
    del theirs[H2Connection].state_machine.state
    assert missing(trees, theirs) == [
        "_host_cid_seq",
        "_packet_number",
        "_replenish_connection_ids",
        "state_machine.state",
        "tls._supported_groups",
    ]


def test_overrides_take_the_arguments_that_aioquic_passes(trees):
    overrides = [
        (inspect.signature(member), list(inspect.signature(getattr(base, name)).parameters))
        for ours, base, _ in subclasses(trees)
        for name, member in vars(ours).items()
        if inspect.isfunction(member) and name != "__init__" and hasattr(base, name)
    ]
    assert overrides
    for signature, theirs in overrides:
        signature.bind(*theirs)
        signature.bind(**dict.fromkeys(theirs))


def test_a_private_name_on_any_other_object_is_ours_or_exists(trees, theirs):
    quic = theirs[QuicConnection]
    known = OF_PYTHON.union(*map(dir, [*theirs.values(), quic.tls, quic._loss]))
    extending = {node for _, _, node in subclasses(trees)}
    used = set()
    for top in (node for tree in trees.values() for node in tree.body):
        if top not in extending:
            known |= {node.name for node in nodes(top, ast.FunctionDef, ast.AsyncFunctionDef)}
            known |= paths(top, ast.Store)
        for node in nodes(top, ast.Attribute):
            if is_private(node.attr) and ast.unparse(node.value) not in ("self", "cls", "super()"):
                used.add(node.attr)
    assert "_pacer" in used and used - known == set()


def test_what_a_closed_connection_frees_exists(theirs):
    names = list(vars(theirs[QuicConnection]))
    assert [start for start in _BULK if not any(name.startswith(start) for name in names)] == []
