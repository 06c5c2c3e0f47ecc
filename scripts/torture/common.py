"""What the parts of the torture test share."""

import collections
import os
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

RAIDD = os.environ.get("RAIDD", "raidd")
SECTOR, KIB, MIB = 512, 1 << 10, 1 << 20
STEP_SECTORS = MIB // SECTOR
# After this, anything counts as hung. It allows for a very busy machine.
PATIENCE_SECONDS = 180

Process = subprocess.Popen[bytes]
counts: collections.Counter[str] = collections.Counter()


class Broken(Exception):
    """A promise was not kept."""


class Spent(Exception):
    """The array cannot go on, for a reason that the documentation allows."""


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise Broken(f"hung: waited {PATIENCE_SECONDS} s for {what}")
        time.sleep(0.02)


def end_process(process: Process, how: signal.Signals = signal.SIGKILL) -> int:
    process.send_signal(how)
    try:
        return process.wait(PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
        raise Broken(f"hung: {process.args!r} ignores {how.name}") from None


class Workplace:
    """One array's directory, with a log of all that is done there."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.log = (directory / "log").open("a", buffering=1)

    def path(self, name: str) -> str:
        return str(self.directory / name)

    def note(self, text: str) -> None:
        print(f"## {time.strftime('%T')} {text}", file=self.log)

    def spawn(self, *command: str) -> Process:
        self.note(" ".join(command))
        return subprocess.Popen(command, stdout=self.log, stderr=self.log, cwd=self.directory)

    def run(self, *command: str, must: bool = False) -> subprocess.CompletedProcess[str]:
        line = " ".join(command)
        self.note(line)
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, check=False
            )
        except subprocess.TimeoutExpired:
            raise Broken(f"hung: {line}") from None
        self.log.write(done.stderr)
        if must and done.returncode:
            raise Broken(f"{line}: {done.stdout}{done.stderr}")
        return done
