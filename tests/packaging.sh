#!/usr/bin/env bash
# Installs the last commit outside the checkout, from a wheel and from a git URL, and runs the demo with each.
# It fetches packages, so it cannot be part of the sealed test run. The demo seals itself.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=$checkout/.venv/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$checkout" source
"$python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
"$python" -m venv installed

for origin in dist/doqscan-*.whl "git+file://$scratch/source"; do
    installed/bin/pip install --quiet "$origin"
    installed/bin/doqscan demo >demo.log 2>&1 || { cat demo.log; exit 1; }
    grep -q 'Single queries' doqscan-demo/report.html
    installed/bin/doqscan page page --contact https://scan.example.test/ 2>/dev/null
    installed/bin/doqscan --help >/dev/null # without the extra "cluster"
    installed/bin/pip uninstall --quiet --yes doqscan
    echo "the demo works when installed from $origin"
done
