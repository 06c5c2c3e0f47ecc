"""NBD servers under fio. They take turns, so that the machine's noise hits all alike."""

import argparse
import contextlib
import json
import math
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median

SIZE_BYTES = 768 << 20
JOBS = {
    "read-4k-qd1": "--rw=randread --bs=4k --iodepth=1",
    "read-4k-qd32": "--rw=randread --bs=4k --iodepth=32",
    "write-4k-qd32": "--rw=randwrite --bs=4k --iodepth=32",
    "read-1m-qd8": "--rw=read --bs=1m --iodepth=8",
    "write-768k-qd8": "--rw=write --bs=768k --iodepth=8",
    "sync-4k-qd1": "--rw=randwrite --bs=4k --iodepth=1 --fsync=1",
    "sync-4k-qd32": "--rw=randwrite --bs=4k --iodepth=32 --fsync=32",
}
FILL = "--rw=write --bs=768k --iodepth=4"
PEERS = {
    "nbdkit": "nbdkit -f -U {socket} file {file}",
    "qemu-nbd": "qemu-nbd -k {socket} -f raw -t -e 0 {file}",
    "nbd-server": "nbd-server -C {config} -p {pidfile}",
}
FILES = ("file", "file2", "file3")
# Peers that keep redundancy too. They are shown beside the others, and are nobody's baseline.
MIRRORS = {
    "quorum": "qemu-nbd -k {socket} -t -e 0 --image-opts driver=quorum,vote-threshold=2"
    + "".join(
        f",children.{n}.driver=raw,children.{n}.file.filename={{{file}}}"
        for n, file in enumerate(FILES)
    ),
}
START_LIMIT_SECONDS = 60
SETTLE_LIMIT_SECONDS = 10


class Failure(Exception):
    """A server or a tool did not work. The message says which, and what it printed."""


@dataclass(frozen=True)
class Server:
    pid: int
    uri: str

    def cpu_seconds(self) -> float:
        """CPU time of the process and of the children that it has reaped."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        children = (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
        # The clock id that clock_getcpuclockid(3) returns. It counts nanoseconds, not ticks.
        return time.clock_gettime(~self.pid << 3 | 2) + children

    def settle(self) -> None:
        """Waits for work that was put off, which would otherwise slow the next server's turn."""
        deadline, before = time.monotonic() + SETTLE_LIMIT_SECONDS, -math.inf
        # The first pause also lets nbd-server reap its child, which counts only then.
        while (now := self.cpu_seconds()) > before + 0.001 and time.monotonic() < deadline:
            before = now
            time.sleep(0.05)

    def resident_bytes(self) -> int:
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE")

    def peak_resident_bytes(self) -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) << 10


@dataclass(frozen=True)
class Outcome:
    """What one fio job moved, and how long that took with its final flush."""

    requests: int
    bytes: int
    seconds: float

    @staticmethod
    def parse(report: str) -> "Outcome":
        job = json.loads(report[report.index("{") :])["jobs"][0]
        sides = job["read"], job["write"]
        requests, moved = (sum(side[key] for side in sides) for key in ("total_ios", "io_bytes"))
        return Outcome(requests, moved, max(1, *(side["runtime"] for side in sides)) / 1000)

    @property
    def mb_s(self) -> float:
        return self.bytes / self.seconds / 1e6


@dataclass(frozen=True)
class Sample:
    """Throughput in MB/s, and the server's CPU microseconds per request."""

    mb_s: float
    cpu_us: float


@dataclass(frozen=True)
class Standing:
    """An entrant's medians, and the medians of its round-by-round ratios to the best rival."""

    mb_s: float
    cpu_us: float
    mb_s_ratio: float
    cpu_us_ratio: float


def run(command: list[str]) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    except FileNotFoundError:
        raise Failure(f"{command[0]} is missing; run scripts/test --install-only") from None
    if done.returncode != 0:
        raise Failure(f"{shlex.join(command)} failed:\n{done.stderr}{done.stdout[:2000]}")
    return done.stdout


def fio_command(job: str) -> list[str]:
    """Runs one job to a final flush, once it is given a --uri."""
    common = f"fio --name=race --ioengine=nbd --size={SIZE_BYTES} --end_fsync=1 --group_reporting"
    return f"{common} --output-format=json {job}".split()


def fio(uri: str, job: str) -> Outcome:
    return Outcome.parse(run([*fio_command(job), f"--uri={uri}"]))


@contextlib.contextmanager
def serving(name: str, command: str, folder: Path, fill: str = FILL) -> Iterator[Server]:
    """Starts a server and fills its export. Its {file}, {file2} and {file3} are made in `folder`."""
    with tempfile.TemporaryDirectory(dir="/tmp") as private:
        paths = {key: Path(private, key) for key in ("socket", "config", "pidfile", "log")}
        for key in FILES:
            paths[key] = folder / f"{name}.{key}"
            with paths[key].open("wb") as file:
                file.truncate(SIZE_BYTES)
        paths["config"].write_text(
            f"[generic]\nunixsock={paths['socket']}\n[race]\nexportname={paths['file']}\nflush=true\n"
        )
        words = shlex.split(command)
        for key, path in paths.items():
            words = [word.replace(f"{{{key}}}", str(path)) for word in words]
        # Only nbd-server goes into the background, and it needs a name for its export.
        detaches = name == "nbd-server"
        with started(words, paths["log"], paths["pidfile"] if detaches else None) as pid:
            await_file(paths["socket"], pid, paths["log"])
            uri = f"nbd+unix:///{'race' if detaches else ''}?socket={paths['socket']}"
            fio(uri, fill)
            yield Server(pid, uri)


@contextlib.contextmanager
def started(command: list[str], log: Path, pidfile: Path | None) -> Iterator[int]:
    with log.open("wb") as output:
        try:
            process = subprocess.Popen(command, stdout=output, stderr=output)
        except FileNotFoundError:
            raise Failure(f"{command[0]} is missing; run scripts/test --install-only") from None
    pid = process.pid
    try:
        if pidfile:
            await_file(pidfile, None, log)
            pid = int(pidfile.read_text())
        yield pid
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGTERM)
        process.wait()


def await_file(path: Path, pid: int | None, log: Path) -> None:
    deadline = time.monotonic() + START_LIMIT_SECONDS
    while not path.exists():
        if time.monotonic() > deadline or (pid and has_exited(pid)):
            raise Failure(f"a server did not make its {path.name}:\n{log.read_text()}")
        time.sleep(0.05)
    time.sleep(0.2)  # A file appears before it is written, and a socket before it listens.


def has_exited(pid: int) -> bool:
    stat = Path(f"/proc/{pid}/stat")
    return not stat.exists() or stat.read_text().rpartition(")")[2].split()[0] == "Z"


def measure(server: Server, job: str, seconds: float) -> Sample:
    before = server.cpu_seconds()
    outcome = fio(server.uri, f"{job} --time_based --runtime={math.ceil(seconds * 1000)}ms")
    server.settle()
    return Sample(outcome.mb_s, (server.cpu_seconds() - before) / max(outcome.requests, 1) * 1e6)


def race(
    entrants: Mapping[str, tuple[Server, str]], rivals: list[str], rounds: int, seconds: float
) -> dict[str, Standing]:
    """Runs each entrant's job on its server, and compares all with the best of `rivals`."""
    samples: dict[str, list[Sample]] = {name: [] for name in entrants}
    for _ in range(rounds):
        for name, (server, job) in entrants.items():
            samples[name].append(measure(server, job, seconds))
    rates = {name: [sample.mb_s for sample in runs] for name, runs in samples.items()}
    costs = {name: [sample.cpu_us for sample in runs] for name, runs in samples.items()}
    fastest = max((rates[name] for name in rivals), key=median)
    cheapest = min((costs[name] for name in rivals), key=median)
    return {
        name: Standing(
            median(rates[name]),
            median(costs[name]),
            median_ratio(rates[name], fastest),
            median_ratio(costs[name], cheapest),
        )
        for name in entrants
    }


def median_ratio(ours: list[float], theirs: list[float]) -> float:
    return median(a / b if b else math.inf for a, b in zip(ours, theirs, strict=True))


def duration(text: str) -> float:
    seconds = float(text)
    if not 0 < seconds < math.inf:
        raise argparse.ArgumentTypeError("give a number of seconds above 0")
    return seconds


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number above 0")
    return int(text)


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every race has."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--rounds", type=count, default=5, help="turns of each server (5)")
    parser.add_argument("--seconds", type=duration, default=1.5, help="length of a turn (1.5)")
    parser.add_argument("--job", action="append", choices=JOBS, help="race only this job")
    parser.add_argument("--json", action="store_true", help="print JSON")
    return parser


def run_program(main: Callable[[], int | None]) -> None:
    """Runs `main` so that a signal, too, stops the servers and removes their gigabytes."""
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        sys.exit(main())
    except (Failure, OSError) as failure:
        sys.exit(f"{sys.argv[0]}: {failure}")
