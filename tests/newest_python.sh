#!/usr/bin/env bash
# Runs the demo and the quick tests of the last commit on the newest Python that this machine can get:
# conda-forge's if there is micromamba, and else the newest that is installed. Both seal themselves off.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

if command -v micromamba >/dev/null; then
    micromamba create --quiet --yes --prefix "$scratch/conda" --channel conda-forge python ||
        echo "conda-forge's Python is not to be had" >&2
fi
newest=$(
    for python in "$scratch"/conda/bin/python3 "$checkout"/.venv/bin/python /usr/{,local/}bin/python3.?? \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
        [ -x "$python" ] && echo "$("$python" -c 'import sys; print(sys.hexversion)') $python"
    done | sort -n | tail -n 1 | cut -d ' ' -f 2- || true
)

git clone --quiet "$checkout" source
cd source
"$newest" -m venv .venv
.venv/bin/pip install --quiet --editable '.[cluster,data,web]' hypothesis mmdb-writer pytest pytest-{asyncio,timeout,xdist}
.venv/bin/doqscan demo >demo.log 2>&1 || { cat demo.log; exit 1; }
.venv/bin/pytest --quiet --numprocesses "${JOBS:-1}" --dist loadfile tests/blocklists tests/scanner \
    tests/verifier/{clients,certificates} tests/doqscan/{formats,inventory/test_database.py,test_api.py}
echo "the demo and the quick tests pass on $("$newest" --version)"
