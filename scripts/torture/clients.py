"""Clients that send random requests, and check each answer against the model."""

import random
import threading
import time
from typing import Any

import nbd
from common import PATIENCE_SECONDS, SECTOR, STEP_SECTORS, Broken, counts
from model import Model, content
from serving import Daemon

CLIENTS = 3
WEIGHTS = {"write": 40, "read": 20, "flush": 6, "zero": 5, "trim": 3, "block status": 2}
LENGTHS_SECTORS = [1, 3, 8, 8, 16, 100, 128, 256, 1000, 4096]


class Clients:
    def __init__(self, daemon: Daemon, model: Model, has_write_cache: bool) -> None:
        self.daemon, self.model, self.has_write_cache = daemon, model, has_write_cache
        self.zones: list[int] = []  # The sectors around which requests gather.
        self.may_fail = self.may_be_full = self.is_stopping = False
        self.has_ended_full = False
        self.problems: list[str] = []
        self.threads: list[threading.Thread] = []
        self.handles: list[Any] = []

    def start(self, dice: random.Random) -> None:
        self.may_fail = self.is_stopping = False
        if self.has_ended_full:
            self.collect_loss()
        for _ in range(CLIENTS):
            self.handles.append(self.daemon.connect())
            arguments = self.handles[-1], random.Random(dice.random())
            self.threads.append(threading.Thread(target=self.run, args=arguments, daemon=True))
            self.threads[-1].start()

    def collect_loss(self) -> None:
        """If the last process dropped writes for want of room, this one fails one flush."""
        self.has_ended_full = False
        try:
            self.daemon.connect().flush()
        except nbd.Error:
            counts["losses told after a restart"] += 1

    def wind_down(self) -> None:
        """They stay connected, since a disconnect would make the daemon flush."""
        self.may_fail = self.is_stopping = True

    def join(self) -> None:
        while self.threads:
            self.threads[-1].join(PATIENCE_SECONDS)
            if self.threads.pop().is_alive():
                raise Broken("hung: a request got no answer")
        self.handles.clear()
        self.has_ended_full |= self.may_be_full
        if self.problems:
            raise Broken(self.problems[0])

    def run(self, handle: Any, dice: random.Random) -> None:
        while not self.is_stopping and not self.problems:
            try:
                self.request(handle, dice)
                time.sleep(dice.choice([0, 0, 0.002, 0.01]))
            except Broken as problem:
                self.problems.append(f"while serving: {problem}")
            except nbd.Error as error:
                if error.errno == "ENOSPC" and self.may_be_full:
                    counts["client ENOSPC"] += 1
                    time.sleep(0.02)
                elif self.may_fail:
                    return
                else:
                    self.problems.append(f"an error within redundancy: {error}")

    def request(self, handle: Any, dice: random.Random) -> None:
        kind = dice.choices(list(WEIGHTS), list(WEIGHTS.values()))[0]
        first, end = self.pick_range(kind, dice)
        if kind == "flush":
            covered = self.model.unflushed()
            handle.flush()
            for change in covered:
                change.is_durable = True
        elif self.model.claim(first, end):
            try:
                if kind in ("read", "block status"):
                    self.look(handle, kind, first, end)
                else:
                    self.change(handle, kind, first, end, dice)
            finally:
                self.model.release(first, end)
        else:
            return
        counts[f"client {kind}"] += 1

    def pick_range(self, kind: str, dice: random.Random) -> tuple[int, int]:
        length, sectors = dice.choice(LENGTHS_SECTORS), self.daemon.sectors
        if kind in ("zero", "trim") and dice.random() < 0.1:
            length = dice.randrange(1, 24 * STEP_SECTORS)
        first = dice.choice(self.zones) + dice.randrange(dice.choice([64, 4096]))
        first = min(first // 8 * 8 if dice.random() < 0.5 else first, sectors - 1)
        return first, min(first + length, sectors)

    def look(self, handle: Any, kind: str, first: int, end: int) -> None:
        offset, length = first * SECTOR, (end - first) * SECTOR
        try:
            if kind == "read":
                self.check(first, handle.pread(length, offset))
                return
            runs: list[int] = []
            handle.block_status(length, offset, lambda _c, _o, found, _e: runs.extend(found))
            if runs[1] & nbd.STATE_ZERO:
                self.check(first, bytes(min(runs[0], length)))
        except nbd.Error as error:
            if not self.may_fail:
                raise Broken(f"{kind} of sector {first}: {error}") from None
            raise

    def check(self, first: int, data: bytes) -> None:
        self.model.check(first, data, has_crashed=self.may_fail)

    def change(self, handle: Any, kind: str, first: int, end: int, dice: random.Random) -> None:
        offset, length = first * SECTOR, (end - first) * SECTOR
        fua = nbd.CMD_FLAG_FUA if dice.random() < 0.1 else 0
        change = self.model.begin(first, end, has_data=kind == "write")
        if kind == "write":
            handle.pwrite(content(first, end, change.version), offset, fua)
        elif kind == "zero":
            handle.zero(length, offset, fua | dice.choice([0, 0, nbd.CMD_FLAG_NO_HOLE]))
        else:
            handle.trim(length, offset, fua)
        change.is_acknowledged = kind != "trim"
        change.is_durable = change.is_acknowledged and (bool(fua) or not self.has_write_cache)

    def write_cold_data(self, dice: random.Random) -> None:
        """It is seldom touched again, and takes a rebuild several windows."""
        handle = self.daemon.connect()
        start = dice.randrange(self.daemon.sectors - 24 * STEP_SECTORS)
        for first in range(start, start + 24 * STEP_SECTORS, STEP_SECTORS):
            change = self.model.begin(first, first + STEP_SECTORS, has_data=True)
            handle.pwrite(content(first, change.end, change.version), first * SECTOR)
            change.is_acknowledged = change.is_durable = True
        handle.flush()
        handle.shutdown()

    def verify(self, context: str, settles: bool = False, everything: bool = False) -> None:
        """Reads the array back. If it `settles`, what it has shown becomes the model's base."""
        handle, model, sectors = self.daemon.connect(), self.model, self.daemon.sectors
        steps = range(-(-sectors // STEP_SECTORS)) if everything else sorted(model.touched_steps)
        for step in steps:
            first = step * STEP_SECTORS
            try:
                data = handle.pread(min(STEP_SECTORS, sectors - first) * SECTOR, first * SECTOR)
                model.check(first, data, has_crashed=True)
            except (nbd.Error, Broken) as error:
                raise Broken(f"{context}, near sector {first}: {error}") from None
            if settles and step in model.touched_steps:
                model.base[first * SECTOR : first * SECTOR + len(data)] = data
            counts["MiB verified"] += 1
        handle.shutdown()
        if settles:
            model.changes.clear()
