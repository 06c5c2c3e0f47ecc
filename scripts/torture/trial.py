"""One array, from its creation to its last check."""

import contextlib
import itertools
import json
import os
import random
import signal
import time
from dataclasses import dataclass

import nbd
from backends import BACKENDS, Emulated, Remote
from clients import Clients
from common import (
    KIB,
    MIB,
    RAIDD,
    SECTOR,
    STEP_SECTORS,
    Broken,
    Spent,
    Workplace,
    counts,
    end_process,
    wait_until,
)
from incidents import AREA_HEADERS_OFFSET, Incidents, Shape
from model import Model
from serving import Daemon

SHAPES = [(0, 2), (1, 2), (1, 3), (4, 3), (5, 3), (5, 3), (5, 4), (6, 4), (6, 5), (10, 3), (10, 4)]


@dataclass(frozen=True)
class Plan:
    backends: list[str]
    consistencies: list[str]
    rounds: int
    only_rot: bool
    reshape_chance: float


class Trial:
    def __init__(self, seed: int, plan: Plan, place: Workplace) -> None:
        self.dice = dice = random.Random(seed)
        self.plan, self.place = plan, place
        # From dice of their own, so that naming the choice on the command line changes nothing.
        backend = random.Random(f"backend {seed}").choice(plan.backends)
        consistency = random.Random(f"consistency {seed}").choice(plan.consistencies)
        level, roles = dice.choice(SHAPES)
        shape = Shape(level, roles, dice.choice([4, 16, 64, 64, 512, 4096]) * KIB, consistency)
        self.backend = BACKENDS[backend](place, dice)
        write_cache = dice.choice(["on", "on", "on", "off"])
        self.options = [*self.backend.serve_options(), f"--write-cache={write_cache}"]
        self.options += [f"--scheduler={dice.choice(['auto', 'fifo', 'sorted', 'pipeline'])}"]
        commit = random.Random(f"commit {seed}").choice(["in-place", "log"])
        self.options += [f"--commit={commit}"] * (consistency == "journal" and level != 0)
        self.model, self.daemon = Model(), Daemon(place)
        self.clients = Clients(self.daemon, self.model, has_write_cache=write_cache == "on")
        self.incidents = Incidents(shape, self.backend, self.daemon, self.clients)
        self.reshape_dice = random.Random(f"reshape {seed}")
        self.can_grow = False
        self.title = f"--seed {seed} --backend {backend} --consistency {consistency}"
        place.note(f"{self.title}: {self.shape}")

    @property
    def shape(self) -> Shape:
        return self.incidents.shape

    def run(self, deadline: float) -> None:
        self.create()
        for _ in range(self.plan.rounds):
            sectors = self.daemon.sectors
            self.torment()
            if self.dice.random() < 0.3:
                self.suspend_and_resume()
            self.crash()
            self.recover()
            if self.daemon.sectors > sectors:
                counts["grown"] += 1
                self.can_grow = False
            if self.dice.random() < 0.6:
                self.mend()
            if time.monotonic() > deadline:
                break
        self.mend()
        self.clients.verify("at the end", everything=True)
        if self.daemon.stop(signal.SIGTERM):
            raise Broken("a healthy array does not stop cleanly")

    def close(self) -> None:
        self.clients.wind_down()
        self.daemon.close()
        self.backend.close()

    def create(self) -> None:
        disks = [self.backend.new_disk() for _ in range(self.shape.roles)]
        self.place.run(RAIDD, "create", *self.shape.create_options(), *disks, must=True)
        is_local = not isinstance(self.backend, Remote)
        if self.dice.random() < 0.5 and self.shape.consistency == "bitmap" and is_local:
            counts["arrays with no raidd area"] += 1  # Like those that Linux has made.
            for path in self.backend.files.values():
                with open(path, "r+b") as file:
                    os.pwrite(file.fileno(), bytes(8 * KIB), AREA_HEADERS_OFFSET)
        if not self.daemon.start(disks, self.options):
            raise Broken("the new array does not start")
        self.clients.zones = [0] + [self.dice.randrange(self.daemon.sectors) for _ in range(8)]
        self.clients.write_cold_data(self.dice)

    def torment(self) -> None:
        dice, incidents = self.dice, self.incidents
        self.clients.zones[-1] = self.daemon.sectors - STEP_SECTORS
        self.clients.start(dice)
        if self.reshape_dice.random() < self.plan.reshape_chance and not self.shape.former:
            incidents.reshape(self.reshape_dice)
        if self.can_grow and not incidents.hurt and dice.random() < 0.7:
            time.sleep(0.2)
            incidents.grow()
            if dice.random() < 0.5:
                time.sleep(dice.random() ** 3 / 2)  # The crash may then interrupt it.
                return
        for _ in range(dice.randrange(1, 9)):
            incidents.pause(0, 0.02, 0.1, 0.4)
            (incidents.rot if self.plan.only_rot else incidents.cause_one)()
        incidents.pause(0, 0.01, 0.05, 0.2, 0.5, 1.5)

    def suspend_and_resume(self) -> None:
        """All members lose their power and return. A journal keeps what it has acknowledged."""
        incidents, daemon = self.incidents, self.daemon
        status = incidents.status()
        is_whole = not incidents.weak_roles(status) and not self.clients.may_be_full
        if not (self.backend.is_volatile and is_whole and status["consistency"] == "journal"):
            return
        counts["suspensions"] += 1
        self.clients.may_fail = True
        self.cut_power()

        def is_suspended() -> bool:
            with contextlib.suppress(nbd.Error):
                daemon.connect().pread(STEP_SECTORS * SECTOR, self.dice.randrange(16) * MIB)
            return bool(incidents.status()["suspended"])

        wait_until(is_suspended, "the array to be suspended")
        self.clients.wind_down()
        self.clients.join()
        incidents.end_faults()
        wait_until(lambda: not incidents.status()["suspended"], "the array to resume")
        acknowledged = self.model.unflushed()
        daemon.connect().flush()
        for change in acknowledged:
            change.is_durable = True
        self.clients.verify("after a suspension")

    def crash(self) -> None:
        status = self.incidents.status()
        if status["health"] == "failed":
            raise Broken("the array has failed within its redundancy")
        way = self.dice.choice(
            ["kill", "kill", "stop"] + ["power cut"] * 3 * self.backend.is_volatile
        )
        counts[f"ended by {way}"] += 1
        if self.daemon.is_busy_with("grow"):
            counts["ended during a grow"] += 1
        elif status["progress"]:
            counts[f"ended during a {status['progress']['task']}"] += 1
        counts["ended while full"] += status["out_of_space"]
        self.clients.may_fail = True
        if way == "power cut":
            # Unless it is frozen, the daemon sees its servers go one by one.
            if isinstance(self.backend, Remote) and (
                self.incidents.hurt or self.dice.random() < 0.5
            ):
                self.daemon.freeze()
            self.cut_power()
        self.clients.wind_down()
        acknowledged = self.model.unflushed()
        code = self.daemon.stop(signal.SIGTERM if way == "stop" else signal.SIGKILL)
        self.clients.join()
        if way == "kill" and not self.backend.is_volatile:
            acknowledged = self.model.unflushed()  # Each of them outlives the process.
        elif code != 0:
            return
        for change in acknowledged:
            change.is_durable = True

    def cut_power(self) -> None:
        if isinstance(self.backend, Emulated):
            self.daemon.manage("fault", "power-cut", "--all")
        elif isinstance(self.backend, Remote):
            self.backend.kill_servers()

    def check_losses(self) -> list[tuple[set[int], list[str]]]:
        """Reads the array as it was left, without each of some sets of members that it can spare.

        Returns each set of roles, with the disks that remain."""
        shape, status = self.shape, self.incidents.status()
        if status["risks"] and shape.has_write_hole():
            raise Spent("dirty and degraded under bitmap")
        weak = self.incidents.weak_roles(status)
        # A power cut reaches the members in turn, so the daemon may have dropped a sound one.
        if not shape.survives(weak) and status["health"] != "failed":
            raise Spent("a power cut dropped one member while another was damaged")
        if shape.has_write_hole() and (status["needs_resync"] or not status["clean"]):
            return []
        roles = range(shape.roles)
        losses = [set(lost) for count in roles[1:] for lost in itertools.combinations(roles, count)]
        losses = [lost for lost in losses if shape.survives(weak | lost)]
        checked = []
        for lost in self.dice.sample(losses, min(len(losses), 4)):
            gone = [
                m["path"] for m in status["members"] if m["role"] in lost or m["state"] == "stale"
            ]
            disks = [disk for disk in self.backend.disks if disk not in gone]
            if not self.daemon.start(disks, ["--read-only"]):
                raise Broken(f"the array does not start without roles {lost}")
            self.clients.verify(f"without roles {lost}")
            self.daemon.stop(signal.SIGKILL)
            counts["checks with lost members"] += 1
            checked.append((lost, disks))
        return checked

    def recover(self) -> None:
        self.revive_after_a_kill()
        checked, disks = self.check_losses(), self.backend.disks
        if checked and self.dice.random() < 0.25:
            lost, disks = self.dice.choice(checked)
            self.incidents.hurt |= lost
            counts["recoveries with lost members"] += 1
        elif self.dice.random() < 0.4:
            self.backend.enlarge()
            self.can_grow = True
        if self.dice.random() < 0.3:
            process = self.daemon.launch(disks, self.options)
            time.sleep(self.dice.random() ** 2 / 5)
            end_process(process)
            self.revive_after_a_kill()
            counts["kills soon after a start"] += 1
        self.restart(disks)
        if self.shape.consistency == "bitmap":  # Until then, a mirror's copies may differ.
            wait_until(lambda: not self.incidents.status()["needs_resync"], "the resync")
        self.clients.verify("after recovery", settles=True)
        wait_until(lambda: not self.incidents.status()["out_of_space"], "held writes")
        self.clients.may_be_full = False

    def revive_after_a_kill(self) -> None:
        if isinstance(self.backend, Remote):
            time.sleep(0.3)  # For the old daemon's last requests to end.
        self.backend.revive()

    def restart(self, disks: list[str]) -> None:
        has_started, was_full = (
            self.daemon.start(disks, self.options),
            self.backend.ballast.exists(),
        )
        self.backend.free_space()
        if not has_started and was_full:
            counts["starts refused while full"] += 1
            has_started = self.daemon.start(disks, self.options)
        if not has_started:
            raise Broken("the array does not start")

    def mend(self) -> None:
        """Restores full redundancy, and lets go of the disks that are left over."""
        self.daemon.manage("sync-rate", "0")
        wait_until(self.take_a_step_to_health, "the array to become healthy")
        self.incidents.note_reshaped()
        if self.shape.level == 0:
            return
        report = json.loads(self.daemon.manage("scrub", "--repair", "--json", must=True).stdout)
        if report["mismatches"] and not self.incidents.hurt:
            raise Broken(f"a scrub finds damage that nobody has done: {report}")
        self.incidents.hurt.clear()
        counts["scrubs that passed"] += 1

    def take_a_step_to_health(self) -> bool:
        self.backend.revive()
        status = self.incidents.status()
        is_replacing = any(m["state"] == "replacing" for m in status["members"])
        if status["progress"] or status["reshape"] or is_replacing:
            return False
        used = [m["path"] for m in status["members"] if m["state"] in ("active", "rebuilding")]
        others = [disk for disk in self.backend.disks if disk not in used]
        if status["health"] == "healthy":
            for disk in others:
                self.daemon.manage("remove", disk)
                self.backend.discard(disk)
            return True
        if len(used) < self.shape.roles:
            self.daemon.manage(
                "add", "--force", self.dice.choice(others or [self.backend.new_disk()])
            )
        return False
