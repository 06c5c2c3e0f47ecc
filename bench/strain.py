"""The parts of bench/run that compare raidd under some strain with raidd at ease."""

import argparse
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import race
from race import JOBS, Server
from rows import Row, cost, rate
from stage import Entrant, Stage

DEGRADED_TARGET = 0.6
# How much the cost of a write may grow with the array's size, or with the connections.
WRITE_COST_LIMIT = 1.2
MEMORY_LIMIT_MIB = 512
DRIVE_BYTES = 8_001_563_222_016


def degraded(args: argparse.Namespace) -> Iterator[Row]:
    for entrant in args.entrants:
        with Stage(args) as stage:
            healthy = stage.serve(stage.create(entrant))
            control = ["--control", str(stage.folder() / "control")]
            array = stage.create(entrant)
            lame = stage.serve([*control, *array])
            race.run([args.raidd, "fail", array[-3], *control])
            for job, target in (("read-1m-qd8", DEGRADED_TARGET), ("read-4k-qd32", None)):
                entrants = {"healthy": (healthy, JOBS[job]), "degraded": (lame, JOBS[job])}
                yield rate(job, entrant.name, stage.race(entrants)["degraded"], target)


def growth(
    stage: Stage, entrant: Entrant, steps: dict[str, tuple[Server, str]], limit: float | None = None
) -> Iterator[Row]:
    """Races the steps, each a server and extra fio options, against the first."""
    for job, at_most in (("read-4k-qd32", None), ("write-4k-qd32", limit)):
        if stage.args.job and job not in stage.args.job:
            continue
        turns = {step: (each, f"{JOBS[job]} {extra}") for step, (each, extra) in steps.items()}
        for index, (step, standing) in enumerate(stage.race(turns).items()):
            yield cost(f"{job}, {step}", entrant.name, standing, at_most if index else None)


def members(args: argparse.Namespace) -> Iterator[Row]:
    for entrant in args.entrants:
        with Stage(args) as stage:
            servers = {count: stage.serve(stage.create(entrant, count)) for count in (4, 10, 40)}
            steps = {f"{count} members": (server, "") for count, server in servers.items()}
            yield from growth(stage, entrant, steps)


def size(args: argparse.Namespace) -> Iterator[Row]:
    """Both arrays are used at the same number of places, spread over all of their length."""
    places = 16384
    for entrant in args.entrants:
        with Stage(args) as stage:
            steps = {}
            for step, size_bytes in (("1 GiB", 1 << 30), ("10 TiB", 10 << 40)):
                stride = size_bytes // places - 4096
                extent = f"--size={stride * places}"
                fill = f"--rw=write:{stride - 4096} --bs=4k --iodepth=32 --io_size={places * 4096}"
                server = stage.serve(stage.create(entrant, 4, size_bytes), f"{fill} {extent}")
                steps[step] = server, f"{extent} --blockalign={stride} --norandommap"
            yield from growth(stage, entrant, steps, WRITE_COST_LIMIT)


def connections(args: argparse.Namespace) -> Iterator[Row]:
    for entrant in args.entrants:
        with Stage(args) as stage:
            server = stage.serve(stage.create(entrant))
            steps = {f"{n} clients": (server, f"--thread --numjobs={n}") for n in (1, 10, 100)}
            yield from growth(stage, entrant, steps, WRITE_COST_LIMIT)


def memory(args: argparse.Namespace) -> Iterator[Row]:
    """A stream fills the write cache and its log, and scattered requests the checksum cache."""
    streams = ("--rw=write --bs=1m --iodepth=8 --size=1g", "--rw=read --bs=1m --iodepth=8 --size=1g")
    scattered = "--rw=randrw --bs=4k --iodepth=32 --size=100% --norandommap --time_based"
    for entrant in args.entrants:
        with Stage(args) as stage:
            array = stage.create_on(entrant, 8, DRIVE_BYTES)
            server = stage.serve(["--emulate=sata-7200", "--checksum-cache=32M", *array])
            for job in (*streams, f"{scattered} --runtime={int(args.drive_seconds * 1000)}ms"):
                race.fio(server.uri, job)
            peak_mib = server.peak_resident_bytes() / (1 << 20)
        ratio = peak_mib / MEMORY_LIMIT_MIB
        yield Row("eight 8 TB members", entrant.name, peak_mib, "MiB", ratio, at_most=1)


def soak(args: argparse.Namespace) -> Iterator[Row]:
    """Compares the last fifth of the run with the second, when the caches have filled."""
    share = race.SIZE_BYTES // 4
    job = (
        f"--rw=randrw --bsrange=512-1m --iodepth=16 --thread --numjobs=4 --size={share}"
        f" --offset_increment={share} --verify=crc32c --verify_backlog=256 --verify_fatal=1"
        f" --verify_state_save=0 --time_based --runtime={max(int(args.soak_seconds), 1)}"
    )
    with ThreadPoolExecutor() as threads, Stage(args) as stage:
        servers = {each.name: stage.serve(stage.create(each)) for each in args.entrants}
        runs = [threads.submit(race.fio, server.uri, job) for server in servers.values()]
        resident_mib: dict[str, list[float]] = {each: [] for each in servers}
        for _ in range(100):
            time.sleep(args.soak_seconds / 100)
            for run in runs:
                if run.done():
                    run.result()
            for each, server in servers.items():
                resident_mib[each].append(server.resident_bytes() / (1 << 20))
        for run in runs:
            run.result()
    for each, samples in resident_mib.items():
        early, late = median(samples[20:40]), median(samples[80:])
        yield Row(f"memory after {args.soak_seconds:g} s", each, late, "MiB", late / early)
