"""`raidd serve`, and the commands that manage it."""

import contextlib
import json
import signal
import subprocess
from pathlib import Path
from typing import Any

import nbd
from common import (
    RAIDD,
    SECTOR,
    Broken,
    Process,
    Workplace,
    counts,
    end_process,
    wait_until,
)

Status = dict[str, Any]


class Daemon:
    def __init__(self, place: Workplace) -> None:
        self.place = place
        self.process: Process | None = None
        self.commands: dict[Process, str] = {}
        self.sectors = 0
        self.control = f"--control={place.path('control')}"

    def launch(self, disks: list[str], options: list[str]) -> Process:
        socket = self.place.path("nbd")
        Path(socket).unlink(missing_ok=True)
        return self.place.spawn(RAIDD, "serve", f"--unix={socket}", self.control, *options, *disks)

    def start(self, disks: list[str], options: list[str]) -> bool:
        """Returns whether the array has started."""
        self.process = process = self.launch(disks, options)

        def is_decided() -> bool:
            with contextlib.suppress(nbd.Error):
                handle = self.connect()
                self.sectors = handle.get_size() // SECTOR
                handle.shutdown()
                return True
            return process.poll() is not None

        wait_until(is_decided, "the daemon to start")
        if process.poll() is not None:
            self.process = None
        return self.process is not None

    def freeze(self) -> None:
        assert self.process
        self.process.send_signal(signal.SIGSTOP)

    def stop(self, how: signal.Signals) -> int:
        assert self.process
        self.place.note(how.name)
        if self.process.poll() is not None:
            raise Broken(f"the daemon has died with status {self.process.returncode}")
        code, self.process = end_process(self.process, how), None
        self.end_commands()
        return code

    def end_commands(self) -> None:
        while self.commands:
            end_process(self.commands.popitem()[0])

    def close(self) -> None:
        if self.process:
            end_process(self.process)
        self.process = None
        self.end_commands()

    def connect(self) -> Any:
        handle = nbd.NBD()
        handle.add_meta_context("base:allocation")
        handle.connect_unix(self.place.path("nbd"))
        return handle

    def manage(self, *arguments: str, must: bool = False) -> subprocess.CompletedProcess[str]:
        return self.place.run(RAIDD, *arguments, self.control, must=must)

    def manage_meanwhile(self, verb: str, *arguments: str) -> None:
        counts[verb] += 1
        self.commands[self.place.spawn(RAIDD, verb, *arguments, self.control)] = verb

    def is_busy_with(self, verb: str) -> bool:
        return any(it == verb and command.poll() is None for command, it in self.commands.items())

    def status(self, disks: list[str]) -> Status:
        """The daemon's, or with none running that of `disks`."""
        done = self.place.run(
            RAIDD, "status", "--json", *([self.control] if self.process else disks)
        )
        if done.returncode > 2:
            raise Broken(f"no status: {done.stderr}")
        status: Status = json.loads(done.stdout)
        return status
