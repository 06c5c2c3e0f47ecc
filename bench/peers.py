"""The parts of bench/run that race raidd against other servers."""

import argparse
from collections.abc import Iterator

from race import JOBS, MIRRORS, PEERS
from rows import Row, cost, rate
from stage import Stage

# By job and entrant, what is aimed for as a multiple of the best plain peer's figure.
Targets = dict[str, dict[str, float]]

TMPFS_RATES: Targets = {
    "read-4k-qd1": {"bitmap": 1.0, "journal": 1.0},
    "read-4k-qd32": {"bitmap": 1.5, "journal": 1.3},
    "read-1m-qd8": {"bitmap": 1.1, "journal": 1.0},
    "write-4k-qd32": {"bitmap": 0.75, "journal": 0.75},
    "write-768k-qd8": {"bitmap": 1.25, "journal": 0.75},
}
TMPFS_COSTS: Targets = {job: {"bitmap": 0.75} for job in JOBS if job.startswith("read")}
DISK_RATES: Targets = {
    "write-4k-qd32": {"bitmap": 0.5, "journal": 0.45, "log": 0.45},
    "write-768k-qd8": {"bitmap": 0.7, "journal": 0.4, "log": 0.4},
    "sync-4k-qd1": {"bitmap": 0.5, "journal": 0.28, "log": 0.6},
    "sync-4k-qd32": {"bitmap": 0.45, "journal": 0.35, "log": 0.5},
}


def against_peers(
    stage: Stage, options: list[str], jobs: list[str], rates: Targets, costs: Targets
) -> Iterator[Row]:
    plain = {name: stage.peer(name, command) for name, command in PEERS.items()}
    redundant = {name: stage.peer(name, line) for name, line in MIRRORS.items()}
    for entrant in stage.args.entrants:
        redundant[entrant.name] = stage.serve([*options, *stage.create(entrant)])
    for job in stage.args.job or jobs:
        turns = {name: (server, JOBS[job]) for name, server in (plain | redundant).items()}
        standings = stage.race(turns, *plain)
        best = max(plain, key=lambda name: standings[name].mb_s)
        for name in (best, *redundant):
            yield rate(job, name, standings[name], rates.get(job, {}).get(name))
        for name in redundant:
            yield cost(job, name, standings[name], costs.get(job, {}).get(name))


def tmpfs(args: argparse.Namespace) -> Iterator[Row]:
    with Stage(args) as stage:
        yield from against_peers(stage, [], list(TMPFS_RATES), TMPFS_RATES, TMPFS_COSTS)


def disk(args: argparse.Namespace) -> Iterator[Row]:
    with on_disk(args) as stage:
        yield from against_peers(stage, [], list(DISK_RATES), DISK_RATES, {})


def direct(args: argparse.Namespace) -> Iterator[Row]:
    with on_disk(args) as stage:
        yield from against_peers(stage, ["--caching=direct"], list(JOBS), {}, {})


def on_disk(args: argparse.Namespace) -> Stage:
    args.dir.mkdir(parents=True, exist_ok=True)
    return Stage(args, args.dir)
