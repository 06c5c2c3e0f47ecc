"""What happens to an array while it is served, never beyond what its level tolerates."""

import contextlib
import os
import random
import time
from dataclasses import dataclass, replace

from backends import Emulated, Files, Remote
from clients import Clients
from common import KIB, MIB, SECTOR, counts
from serving import Daemon, Status

# See docs/on-disk-format.md. Checksums follow the journal.
AREA_HEADERS_OFFSET, JOURNAL_OFFSET = 4 * MIB + 8 * KIB, 4 * MIB + 64 * KIB


@dataclass(frozen=True)
class Shape:
    level: int
    roles: int
    chunk_bytes: int
    consistency: str
    former: "Shape | None" = None  # Until a reshape is known to have ended.

    def create_options(self) -> list[str]:
        consistency = [f"--consistency={self.consistency}"] * (self.level != 0)
        return [f"--level={self.level}", f"--chunk={self.chunk_bytes}", *consistency]

    def survives(self, lost: set[int]) -> bool:
        if self.former and not self.former.survives({it for it in lost if it < self.former.roles}):
            return False
        if self.level == 10:
            firsts = range(0, self.roles, 1 if self.roles % 2 else 2)
            return not any({role, (role + 1) % self.roles} <= lost for role in firsts)
        return len(lost) <= {0: 0, 1: self.roles - 1, 6: 2}.get(self.level, 1)

    def has_write_hole(self) -> bool:
        return self.consistency == "bitmap" and self.level in (4, 5, 6)

    def data_roles(self) -> float:
        return {1: 1, 6: self.roles - 2, 10: self.roles / 2}.get(self.level, self.roles - 1)


class Incidents:
    def __init__(self, shape: Shape, backend: Files, daemon: Daemon, clients: Clients) -> None:
        self.shape, self.backend, self.daemon, self.clients = shape, backend, daemon, clients
        self.dice: random.Random = backend.dice
        self.hurt: set[int] = set()  # Roles that cannot be relied on until they are mended.

    def status(self) -> Status:
        return self.daemon.status(self.backend.disks)

    def weak_roles(self, status: Status) -> set[int]:
        active = {member["role"] for member in status["members"] if member["state"] == "active"}
        return self.hurt | set(range(self.shape.roles)) - active

    def cause_one(self) -> None:
        common = [self.lose_member, self.take_back, self.fill_up] * 2
        rare = [self.add_spare, self.replace, self.scrub, self.grow, self.rot_under_checksums]
        self.dice.choice(common + rare)()

    def pick_victim(self) -> Status | None:
        """A member that the array can do without, given all that has been done to it."""
        status = self.status()
        weak = self.weak_roles(status)
        members: list[Status] = [
            member
            for member in status["members"]
            if member["state"] in ("active", "rebuilding", "replacing")
            and self.shape.survives(weak | {member["role"]})
        ]
        if not members or status["needs_resync"]:
            return None
        victim = self.dice.choice(members)
        self.hurt.add(victim["role"])
        return victim

    def lose_member(self) -> None:
        if not (victim := self.pick_victim()):
            return
        fault = self.dice.choice(["fail", *self.backend.faults])
        counts[f"fault {fault}"] += 1
        if fault == "fail":
            self.daemon.manage("fail", victim["path"])
        elif isinstance(self.backend, Remote):
            self.backend.inject(fault, victim["path"])
        else:
            self.daemon.manage("fault", fault, victim["path"])

    def rot_under_checksums(self) -> None:
        if self.shape.consistency == "journal" and not self.clients.may_be_full:
            self.rot()

    def rot(self) -> None:
        """Overwrites a little of one member's data, and perhaps of its journal or checksums."""
        victim, dice = self.pick_victim(), self.dice
        if not victim or not self.backend.shows_rot(victim["path"]):
            return
        counts["fault rot"] += 1
        self.backend.place.note(f"rot on {victim['path']}")
        start = victim["data_offset_bytes"]
        with open(self.backend.files[victim["path"]], "r+b", buffering=0) as file:
            last = file.seek(0, os.SEEK_END) - 16 * KIB
            for zone in self.clients.zones:
                place = min(start + int(zone / self.shape.data_roles()) * SECTOR, last)
                os.pwrite(file.fileno(), dice.randbytes(dice.choice([1, 512, 9000])), place)
                with contextlib.suppress(OSError):
                    place = file.seek(dice.randrange(JOURNAL_OFFSET, start), os.SEEK_DATA)
                    if place < start and dice.random() < 0.2:
                        os.pwrite(file.fileno(), dice.randbytes(4), place)

    def end_faults(self) -> None:
        self.backend.revive()
        if isinstance(self.backend, Emulated):
            self.daemon.manage("fault", "clear", "--all")

    def take_back(self) -> None:
        self.end_faults()
        for member in self.status()["members"]:
            if member["state"] in ("faulty", "stale") and member["path"] in self.backend.files:
                self.daemon.manage_meanwhile("add", member["path"])

    def takes_new_disk(self) -> bool:
        return len(self.backend.files) < self.shape.roles + 2 and not self.clients.may_be_full

    def add_spare(self) -> None:
        if self.takes_new_disk():
            self.daemon.manage_meanwhile("add", self.backend.new_disk())

    def replace(self) -> None:
        active = [it["path"] for it in self.status()["members"] if it["state"] == "active"]
        if self.takes_new_disk():
            member = self.dice.choice(active)
            self.daemon.manage_meanwhile("replace", member, self.backend.new_disk())

    def scrub(self) -> None:
        self.daemon.manage_meanwhile("scrub", *self.dice.choice([[], ["--repair"]]))

    def grow(self) -> None:
        self.daemon.manage_meanwhile("grow")

    def reshape(self, dice: random.Random) -> None:
        """Begins one on a whole array, slowly enough for the faults and the crash to meet it."""
        shape, status = self.shape, self.status()
        if self.weak_roles(status) or status["needs_resync"] or status["reshape"]:
            return
        disks = [self.backend.new_disk()] if dice.random() < 0.7 and shape.roles < 6 else []
        level = {1: 5, 5: dice.choice([5, 6]) if disks else 5}.get(shape.level, shape.level)
        chunk_bytes = dice.choice([4, 16, 64, 512]) * KIB
        self.daemon.manage("sync-rate", dice.choice(["256K", "2M", "0"]))
        options = [f"--level={level}", f"--chunk={chunk_bytes}", *(f"--add={it}" for it in disks)]
        if self.daemon.manage("reshape", *options).returncode == 0:
            counts["reshapes"] += 1
            self.shape = Shape(level, shape.roles + len(disks), chunk_bytes, shape.consistency, shape)

    def note_reshaped(self) -> None:
        self.shape = replace(self.shape, former=None)

    def fill_up(self) -> None:
        if isinstance(self.backend, Emulated) and self.dice.random() < 0.3:
            self.clients.may_be_full = True
            self.daemon.manage("fault", "no-space", self.dice.choice(self.backend.disks))
        elif self.backend.can_fill_up and not self.backend.ballast.exists():
            self.clients.may_be_full = True
            self.backend.place.note("fill the file system")
            self.backend.fill_up()
        else:
            self.backend.free_space()
            return
        counts["fault no space"] += 1

    def pause(self, *seconds: float) -> None:
        time.sleep(self.dice.choice(seconds))
