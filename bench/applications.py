"""ext4, SQLite and PostgreSQL on an export. It needs root, for a loop device.

The export is mounted through nbdfuse, with four connections, and nbdkit's log filter, which times
each request on the client's side.
"""

import contextlib
import os
import random
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from statistics import mean, quantiles

import live
import race

COMMIT = "update t set v = randomblob(200) where id = 1 + abs(random()) % 50000;"
# Each runs for ever, in the folder that holds `disk` and its mount point `mnt`.
LOADS = {
    "ext4-copy": "while cp -r $TREE mnt/copy && sync -f mnt; do rm -r mnt/copy; done",
    "ext4-tar": "while tar c mnt/tree | wc -c; do umount mnt; mount $DEVICE mnt; done",
    "sqlite": f"yes '{COMMIT}' | sqlite3 mnt/db.sqlite",
    "pgbench": 'runuser -u postgres -- sh -c "$POSTGRES/postgres -D mnt/pg -k $PWD/mnt/pg -h \'\' &'
    ' until pg_isready -h $PWD/mnt/pg; do sleep 1; done; pgbench -h $PWD/mnt/pg -n -c 4 -T 9999"',
}
# Fewer requests than this say little about a mean, and nothing about a tail.
REQUESTS_MIN = 100


def environment(image: Path) -> dict[str, str]:
    servers = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    if os.geteuid() != 0 or not servers or not shutil.which("sqlite3"):
        raise race.Failure("the applications need root, and the packages postgresql and sqlite3")
    return os.environ | {"TREE": str(image.with_name("tree")), "POSTGRES": str(servers[-1])}


@contextlib.contextmanager
def mounted(disk: Path, point: Path) -> Iterator[str]:
    point.mkdir()
    device = race.run(["losetup", "--find", "--show", "--direct-io=on", str(disk)]).strip()
    try:
        race.run(["mount", device, str(point)])
        yield device
    finally:
        while point.is_mount() and subprocess.call(["umount", point], stderr=subprocess.DEVNULL):
            time.sleep(1)
        race.run(["losetup", "--detach", device])


def prepare(image: Path) -> None:
    """Makes a file system with 3,000 files, an SQLite database and pgbench's tables."""
    env, chance = environment(image), random.Random(1)
    for number in range(3000):
        file = Path(env["TREE"], str(number // 50), str(number))
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(chance.randbytes(int(chance.lognormvariate(9, 1.3))))
    image.parent.chmod(0o755)
    race.run(["mkfs.ext4", "-E", "lazy_itable_init=0,lazy_journal_init=0", str(image), "1G"])
    script = """set -e; cp -r $TREE mnt/tree
    sqlite3 mnt/db.sqlite 'create table t(id integer primary key, v);
      insert into t select value, randomblob(200) from generate_series(1, 50000)'
    install -d -o postgres mnt/pg; runuser -u postgres -- sh -ec "
      $POSTGRES/initdb -N mnt/pg; $POSTGRES/pg_ctl -D mnt/pg -o '-k $PWD/mnt/pg -h \\"\\"' start
      pgbench -h $PWD/mnt/pg -i -s 8; $POSTGRES/pg_ctl -D mnt/pg stop" """
    with mounted(image, image.with_name("mnt")):
        shell = ["sh", "-c", script]
        done = subprocess.run(shell, cwd=image.parent, env=env, capture_output=True, check=False)
    if done.returncode != 0:
        raise race.Failure(f"cannot prepare the applications:\n{done.stderr.decode()}")


def under_load(
    daemon: live.Daemon, image: Path, name: str, ramp_seconds: int, windows: int
) -> tuple[dict[str, live.Latency], list[live.Scrape]]:
    """What the client measured for each operation, and the scrapes of the same time."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
        folder.chmod(0o755)
        proxy, log, disk, output = (folder / it for it in ("proxy", "log", "fuse/disk", "output"))
        disk.parent.mkdir()
        nbdkit = f"nbdkit -f -U {proxy} --filter=log nbd uri={daemon.uri} logfile={log}"
        race.await_file(proxy, stack.enter_context(race.started(nbdkit.split(), output, None)), output)
        nbdfuse = ["nbdfuse", "-C4", str(disk), f"nbd+unix:///?socket={proxy}"]
        race.await_file(disk, stack.enter_context(race.started(nbdfuse, output, None)), output)
        stack.callback(race.run, ["umount", "--lazy", str(disk.parent)])
        env = environment(image) | {"DEVICE": stack.enter_context(mounted(disk, folder / "mnt"))}
        load = subprocess.Popen(
            ["sh", "-c", LOADS[name]],
            cwd=folder,
            env=env,
            stdout=subprocess.DEVNULL,
            stderr=stack.enter_context(output.open("ab")),
            process_group=0,
        )
        stack.callback(stop, load)
        time.sleep(ramp_seconds)
        began = datetime.now(UTC)
        scrapes = daemon.watch(windows)
        if load.poll() is not None:
            raise race.Failure(f"{name} ended early:\n{output.read_text()}")
        return latencies(log.read_text(), began), scrapes


def stop(load: subprocess.Popen[bytes]) -> None:
    """At SIGQUIT, PostgreSQL leaves without a checkpoint."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(load.pid, signal.SIGQUIT)
        os.killpg(load.pid, signal.SIGTERM)
    load.wait()


def latencies(log: str, since: datetime) -> dict[str, live.Latency]:
    sent: dict[tuple[str, str], datetime] = {}
    seconds: dict[str, list[float]] = {op: [] for op in live.OPS}
    pattern = r"(?m)^(\S+ \S+) connection=(\d+) (\.\.\.)?(Read|Write|Flush) id=(\d+)"
    for text, connection, is_answer, op, number in re.findall(pattern, log):
        at = datetime.fromisoformat(text).replace(tzinfo=UTC)
        if not is_answer:
            sent[connection, number] = at
        elif at >= since:
            seconds[op.lower()].append((at - sent[connection, number]).total_seconds())
    return {
        op: live.Latency(mean(times), quantiles(times, n=100, method="inclusive")[98])
        for op, times in seconds.items()
        if len(times) >= REQUESTS_MIN
    }
