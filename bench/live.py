"""A daemon under load, and its twin's predictions beside what its client measured."""

import argparse
import contextlib
import json
import os
import re
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import median

import race

OPS = ("read", "write", "flush")
# What the daemon's figures cover.
WINDOW_SECONDS = 10

Scrape = dict[str, float]


@dataclass(frozen=True)
class Latency:
    """In seconds."""

    mean: float
    p99: float


@dataclass(frozen=True)
class Daemon:
    raidd: str
    pid: int
    folder: Path
    metrics_url: str

    @property
    def uri(self) -> str:
        return f"nbd+unix:///?socket={self.folder}/nbd"

    def command(self, *words: str) -> str:
        return race.run([self.raidd, *words, f"--control={self.folder}/control"])

    def scrape(self) -> Scrape:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.metrics_url) as page:
            lines = page.read().decode().splitlines()
        samples = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {series: float(value) for series, value in samples}

    def watch(self, windows: int) -> list[Scrape]:
        """A scrape now, and one at the end of each window."""
        scrapes = [self.scrape()]
        for _ in range(windows):
            time.sleep(WINDOW_SECONDS)
            scrapes.append(self.scrape())
        return scrapes

    def marked_slow(self) -> set[str]:
        """The members that it has ever called slow."""
        log = (self.folder / "log").read_text()
        return set(re.findall(r'the member is slow.*member="([^"]*)"', log))


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    release = Path(__file__).resolve().parent.parent / "target/release/raidd"
    options.add_argument("--raidd", default=os.environ.get("RAIDD", str(release)), type=binary)
    return options


def binary(path: str) -> str:
    if not os.access(path, os.X_OK):
        raise argparse.ArgumentTypeError(f"there is no {path}; run cargo build --release")
    return os.path.abspath(path)


@contextlib.contextmanager
def serving(raidd: str, arguments: list[str]) -> Iterator[Daemon]:
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        folder = Path(name)
        options = [f"--unix={folder}/nbd", f"--control={folder}/control", "--metrics=0"]
        with race.started([raidd, "serve", *options, *arguments], folder / "log", None) as pid:
            race.await_file(folder / "nbd", pid, folder / "log")
            while not (url := re.search(r"http://[\d.:]+", (folder / "log").read_text())):
                time.sleep(0.05)
            yield Daemon(raidd, pid, folder, f"{url[0]}/metrics")


def under_fio(
    daemon: Daemon, job: str, ramp_seconds: int, windows: int
) -> tuple[dict[str, Latency], list[Scrape]]:
    """What fio measured for each operation, and the scrapes of the same time."""
    command = (
        "fio --name=live --ioengine=nbd --norandommap --group_reporting --output-format=json"
        f" --lat_percentiles=1 --thread --uri={daemon.uri} --time_based --ramp_time={ramp_seconds}"
        f" --runtime={windows * WINDOW_SECONDS} --randrepeat=0 {job}"
    )
    with subprocess.Popen(command.split(), stdout=subprocess.PIPE, text=True) as fio:
        time.sleep(ramp_seconds)
        scrapes = daemon.watch(windows)
        text = fio.communicate()[0]
    if fio.returncode != 0:
        raise race.Failure(f"{command} failed:\n{text[:2000]}")
    report = json.loads(text[text.index("{") :])["jobs"][0]
    times = {op: report[op.replace("flush", "sync")]["lat_ns"] for op in OPS}
    measured = {
        op: Latency(ns["mean"] / 1e9, ns["percentile"]["99.000000"] / 1e9)
        for op, ns in times.items()
        if ns["N"]
    }
    return measured, scrapes


def published(scrapes: list[Scrape], kind: str, op: str) -> Latency:
    """The `predicted` or `observed` latency over the windows between `scrapes`."""
    count = f'raidd_requests_total{{op="{op}"}}'
    mean = f'raidd_{kind}_latency_seconds{{op="{op}"}}'
    tail = f'raidd_{kind}_latency_quantile_seconds{{op="{op}",quantile="0.99"}}'
    windows = [(now[count] - then[count], now) for then, now in pairwise(scrapes) if mean in now]
    requests = sum(weight for weight, _ in windows)
    if not requests:
        raise race.Failure(f"the daemon did not publish {mean}")
    return Latency(
        sum(weight * now[mean] for weight, now in windows) / requests,
        median(now[tail] for _, now in windows),
    )


def verdict(is_met: bool) -> str:
    return "meets" if is_met else "MISSES"


def compare(measured: float, predicted: float, tolerance: float) -> str:
    ratio = predicted / measured
    figures = f"{measured * 1e3:9.2f}{predicted * 1e3:10.2f}"
    return f"{figures}  x{ratio:.2f} {verdict(abs(ratio - 1) <= tolerance):7}"
