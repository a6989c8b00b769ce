"""The unchanged resolvers that a second week's `run` calls gone, over a path that loses 5% each way."""

import json

from benchmarks.run_rig import new_home, timed
from benchmarks.table import heading, show
from doqscan.lab.hosts import NETWORK
from doqscan.lab.network.link import Link
from doqscan.lab.population import population
from doqscan.lab.process import serving

HOSTS, MAX_SHARE = 500, 0.005
# One process serves the whole lab. At the default concurrency its queue would add to the loss.
RUN = ("run", NETWORK, "--allow-reserved", "--rate", "50k", "--concurrency", "100", "--basic")


def main() -> None:
    with new_home() as home:
        for seed, day in enumerate(("2026-01-05", "2026-01-12")):
            with serving(population(HOSTS), Link(loss=0.05), seed):
                timed(home, *RUN, "--date", day)
        weeks = "SELECT doq, gone FROM adoption_weekly JOIN churn_weekly USING (week) ORDER BY week"
        first, second = json.loads(timed(home, "sql", weeks, "--format", "json")[2])
    share = second["gone"] / first["doq"]
    heading()
    result = f"{share:.1%} ({second['gone']} of {first['doq']})"
    show("unchanged resolvers called gone, 5% loss", f"< {MAX_SHARE:.1%}", result, share < MAX_SHARE)
