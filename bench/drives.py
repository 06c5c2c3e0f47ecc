"""The parts of bench/run on emulated drives: four members, each as large as the rig's drive.

Every measurement has an array and a daemon of its own, so it starts with cold caches. The time of
a write load runs until that daemon has stopped cleanly, so it includes all that was put off.
"""

import argparse
import json
import random
import shlex
import time
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import race
from rows import Row
from stage import BITMAP, Entrant, Stage

RIGS = ("sata-7200", "nearline-8t", "nvme-ssd")
RIG_WITH_TARGETS = "sata-7200"
MEMBERS = 4
BLOCK_BYTES = 4096
# More blocks than the drives serve in a second, so that no block need be used twice.
BLOCKS_PER_SECOND = 800
# A rate before the stop is printed too if it is this much higher.
NOTABLE_FACTOR = 1.03
WHOLE_STRIPES = (
    f"--disks={MEMBERS} --level=5 --chunk=64K --member-size=1G --op=write --size=768K"
    " --sequential=100 --concurrency=8 --requests=2000"
)
COPY_MIB = 2048


@dataclass(frozen=True)
class Load:
    """fio's options, in which {reads}, {writes} and {flushed} replay the scattered blocks."""

    name: str
    job: str
    targets: dict[str, float]
    # What is written beforehand, with no emulation.
    fill: str | None = None
    # How long the daemon is left alone first, as a multiple of the length of the run.
    idle_runs: int = 0
    counts_stop: bool = True


COPY = Load(
    "first copy, 1 MiB",
    f"--rw=write --bs=1m --iodepth=8 --size={COPY_MIB}m",
    {"bitmap": 0.85, "journal": 0.85, "log": 0.85},
)
COLD_READS = Load("random reads, cold", "{reads} --iodepth=8", {}, "{writes}", counts_stop=False)
READ_TARGETS = {"journal": 0.8, "log": 0.8}
SMALL_LOADS = (
    COLD_READS,
    replace(COLD_READS, name="random reads, part warm", targets=READ_TARGETS, idle_runs=2),
    replace(COLD_READS, name="random reads, warm", targets=READ_TARGETS, idle_runs=4),
    Load("flushed appends", "--rw=write --bs=4k --fsync=1", {"journal": 0.45, "log": 0.85}),
    Load(
        "flushed within 1 GiB",
        "--rw=randwrite --bs=4k --fsync=1 --size=1g",
        {"journal": 0.5, "log": 1.1},
        f"{race.FILL} --size=1026m",
    ),
    Load("flushed over the array", "{flushed}", {"journal": 0.7, "log": 2.0}, "{writes}"),
)


@dataclass(frozen=True)
class Rates:
    """Bytes a second: as the client saw them, and with the time of the stop where that counts."""

    served: float
    settled: float


class Drives:
    def __init__(self, args: argparse.Namespace, rig: str, folder: Path) -> None:
        self.args, self.rig = args, rig
        description = tomllib.loads(race.run([args.raidd, "rigs", rig]))
        self.is_flash = "flash" in description
        self.member_bytes = description["flash" if self.is_flash else "drive"]["sectors"] * 512
        # Flash is as fast as the host, so its entrants take turns, and shorter ones.
        self.seconds = args.drive_seconds / (5 if self.is_flash else 1)
        span_bytes = self.member_bytes * (MEMBERS - 1) * 99 // 100
        self.replays = scatter(folder, span_bytes, int(args.drive_seconds * BLOCKS_PER_SECOND) + 1)

    def copies(self) -> Iterator[Row]:
        """The baseline is taken in virtual time, where a slow host cannot lower it."""
        sim = [self.args.raidd, "sim", "array", "--json", f"--rig={self.rig}"]
        ceiling = json.loads(race.run([*sim, *WHOLE_STRIPES.split()]))["mib_per_s"] * (1 << 20)
        rates = {"whole stripes": Rates(ceiling, ceiling)}
        # One at a time, because each keeps a core busy.
        for entrant in self.args.entrants:
            rates[entrant.name] = self.measure(entrant, COPY)
        return self.rows(COPY, rates, "whole stripes", ("MB/s", 1e6))

    def small_requests(self, load: Load) -> Iterator[Row]:
        timed = replace(load, job=f"{load.job} --runtime={int(self.seconds * 1000) + 1}ms")
        entrants = self.args.entrants
        with ThreadPoolExecutor(1 if self.is_flash else len(entrants)) as threads:
            runs = {each.name: threads.submit(self.measure, each, timed) for each in entrants}
        rates = {name: run.result() for name, run in runs.items()}
        return self.rows(load, rates, BITMAP.name, ("IOPS", BLOCK_BYTES))

    def measure(self, entrant: Entrant, load: Load) -> Rates:
        with Stage(self.args) as stage:
            array = stage.create_on(entrant, MEMBERS, self.member_bytes)
            if load is COPY:
                self.allocate_for_copy(array[-MEMBERS:])
            if load.fill:
                self.serve(array, load.fill, 0)
            idle_seconds = load.idle_runs * self.seconds
            outcome, stop = self.serve([f"--emulate={self.rig}", *array], load.job, idle_seconds)
        seconds = outcome.seconds + (stop if load.counts_stop else 0)
        return Rates(outcome.bytes / outcome.seconds, outcome.bytes / seconds)

    def allocate_for_copy(self, members: list[str]) -> None:
        """Fresh pages can be slower than the drives. The emulator hides holes in any case."""
        status = json.loads(race.run([self.args.raidd, "status", "--json", *members]))
        for member in status["members"]:
            with open(member["path"], "r+b") as file:
                file.seek(member["data_offset_bytes"])
                file.writelines([bytes(1 << 20)] * (COPY_MIB // (MEMBERS - 1) + 1))

    def serve(self, array: list[str], job: str, idle_seconds: float) -> tuple[race.Outcome, float]:
        """Runs a daemon for one job. Returns what fio did, and the seconds of the stop."""
        fio = shlex.join(race.fio_command(job.format(**self.replays)))
        script = f'sleep {idle_seconds} && {fio} --uri="$uri" && date +%s.%N'
        output = race.run([self.args.raidd, "serve", "--run", script, *array])
        stopped_at = time.time()
        report, ended_at = output.rsplit(maxsplit=1)
        return race.Outcome.parse(report), stopped_at - float(ended_at)

    def rows(
        self, load: Load, rates: dict[str, Rates], baseline: str, unit: tuple[str, float]
    ) -> Iterator[Row]:
        (label, size), base = unit, rates[baseline]
        targets = load.targets if self.rig == RIG_WITH_TARGETS else {}
        for name, each in rates.items():
            ratio = each.settled / base.settled
            yield Row(load.name, name, each.settled / size, label, ratio, targets.get(name))
        for name, each in rates.items():
            if each.served > NOTABLE_FACTOR * each.settled:
                case = f"{load.name}, before stop"
                yield Row(case, name, each.served / size, label, each.served / base.served)


def scatter(folder: Path, span_bytes: int, count: int) -> dict[str, str]:
    """Picks blocks all over the array. Returns fio's options for visiting each of them once."""
    dice = random.Random(1)
    offsets = [block * BLOCK_BYTES for block in dice.sample(range(span_bytes // BLOCK_BYTES), count)]
    steps = {"reads": "nbd read {}", "writes": "nbd write {}", "flushed": "nbd write {}\nnbd sync 0 0"}
    for name, step in steps.items():
        dice.shuffle(offsets)
        lines = [step.format(f"{offset} {BLOCK_BYTES}") for offset in offsets]
        log = ["fio version 2 iolog", "nbd add", "nbd open", *lines, ""]
        (folder / name).write_text("\n".join(log))
    return {name: f"--read_iolog={folder / name}" for name in steps}


def on_rig(rig: str, args: argparse.Namespace) -> Iterator[Row]:
    with Stage(args) as stage:
        drives = Drives(args, rig, stage.folder())
        yield from drives.copies()
        for load in SMALL_LOADS:
            yield from drives.small_requests(load)
