"""The kinds of disk that an array can stand on, and what can be done to each."""

import contextlib
import itertools
import os
import random
import shutil
import subprocess
from pathlib import Path

from common import KIB, MIB, Process, Workplace, end_process, wait_until


class Files:
    """Sparse files, through the page cache."""

    # Whether members lose unflushed writes when they, or the daemon, are killed.
    is_volatile = False
    can_fill_up = False
    faults: tuple[str, ...] = ()

    def __init__(self, place: Workplace, dice: random.Random) -> None:
        self.place, self.dice = place, dice
        self.disk_bytes = dice.choice([48, 200, 200]) * MIB
        self.files: dict[str, str] = {}  # By the name that raidd is given.
        self.numbers = itertools.count()
        self.ballast = Path(place.path("small/ballast"))
        self.ballast.parent.mkdir()

    @staticmethod
    def is_available() -> bool:
        return True

    @property
    def disks(self) -> list[str]:
        return list(self.files)

    def serve_options(self) -> list[str]:
        return ["--caching=buffered"]

    def new_disk(self) -> str:
        file = self.new_path(f"disk{next(self.numbers)}")
        with open(file, "wb") as handle:
            handle.truncate(self.disk_bytes)
        disk = self.attach(file)
        self.files[disk] = file
        return disk

    def new_path(self, name: str) -> str:
        return self.place.path(name)

    def attach(self, file: str) -> str:
        return file

    def discard(self, disk: str) -> None:
        os.unlink(self.files.pop(disk))

    def enlarge(self) -> None:
        self.disk_bytes += self.dice.randrange(1, 12 * 256) * 4 * KIB
        for file in self.files.values():
            os.truncate(file, self.disk_bytes)

    def shows_rot(self, disk: str) -> bool:
        return True

    def revive(self) -> None:
        """Ends the faults that lie outside the daemon."""

    def fill_up(self) -> None:
        self.ballast.touch()

    def free_space(self) -> None:
        self.ballast.unlink(missing_ok=True)

    def close(self) -> None:
        pass


class DirectUring(Files):
    """Files, with direct I/O through io_uring."""

    def serve_options(self) -> list[str]:
        return ["--caching=direct", "--io-engine=uring"]


class Threads(Files):
    """Files, through the pool of threads."""

    def serve_options(self) -> list[str]:
        return [f"--caching={self.dice.choice(['direct', 'buffered'])}", "--io-engine=threads"]


class Emulated(Files):
    """Emulated drives with a volatile cache."""

    is_volatile = True
    faults = ("dead", "hung", "failing", "fail-writes", "fail-flush", "power-cut")

    def serve_options(self) -> list[str]:
        emulation = ["--emulate=sata-7200", "--volatile-cache=8M"]
        return [*emulation, f"--seed={self.dice.getrandbits(32)}", "--read-deadline=1s"]


class Loop(Files):
    """Block devices, with sectors of either size."""

    def __init__(self, place: Workplace, dice: random.Random) -> None:
        super().__init__(place, dice)
        self.sector_bytes = dice.choice([512, 4096])
        self.descriptors: dict[str, int] = {}

    @staticmethod
    def is_available() -> bool:
        if os.geteuid() != 0 or not shutil.which("losetup"):
            return False
        return not subprocess.run(
            ["losetup", "--find"], capture_output=True, check=False
        ).returncode

    def serve_options(self) -> list[str]:
        return [f"--io-engine={self.dice.choice(['auto', 'threads'])}"]

    def attach(self, file: str) -> str:
        options = ["--find", "--show", f"--sector-size={self.sector_bytes}"]
        device = self.place.run("losetup", *options, file, must=True).stdout.strip()
        self.descriptors[device] = os.open(device, os.O_RDONLY)
        # It takes effect with the last close, so the device goes however this process ends.
        self.place.run("losetup", "--detach", device, must=True)
        return device

    def discard(self, disk: str) -> None:
        os.close(self.descriptors.pop(disk))
        super().discard(disk)

    def enlarge(self) -> None:
        super().enlarge()
        for device in self.files:
            self.place.run("losetup", "--set-capacity", device, must=True)

    def close(self) -> None:
        while self.descriptors:
            os.close(self.descriptors.popitem()[1])


class Tmpfs(Files):
    """Some or all members on a file system of their own, which fills up."""

    can_fill_up = True

    def __init__(self, place: Workplace, dice: random.Random) -> None:
        super().__init__(place, dice)
        self.small_share = dice.choice([0.4, 1])
        place.run("mount", *self.source(), place.path("small"), must=True)

    @staticmethod
    def is_available() -> bool:
        return Loop.is_available()

    def source(self) -> list[str]:
        return ["-t", "tmpfs", "-o", "size=1500M", "none"]

    def serve_options(self) -> list[str]:
        engine = self.dice.choice(["auto", "auto", "uring", "threads"])
        return [f"--io-engine={engine}", f"--caching={self.dice.choice(['auto', 'direct'])}"]

    def new_path(self, name: str) -> str:
        return self.place.path(f"small/{name}" if self.dice.random() < self.small_share else name)

    def fill_up(self) -> None:
        space = os.statvfs(self.ballast.parent)
        size_bytes = space.f_bavail * space.f_frsize - self.dice.choice([0, 64 * KIB, 2 * MIB])
        with self.ballast.open("wb") as file, contextlib.suppress(OSError):
            os.posix_fallocate(file.fileno(), 0, size_bytes)

    def close(self) -> None:
        # The kernel lets go of io_uring's files a moment after their process.
        wait_until(
            lambda: not self.place.run("umount", self.place.path("small")).returncode, "umount"
        )


class Ext4(Tmpfs):
    """The same on ext4, which allocates late."""

    def source(self) -> list[str]:
        image = self.place.path("ext4.img")
        self.place.run("mkfs.ext4", "-qm0", image, "1500M", must=True)
        return ["-o", "loop", image]


class Remote(Files):
    """Exports of nbdkit, each with its own mix of filters."""

    is_volatile = True
    can_fill_up = True  # The error filter only looks whether the ballast exists.
    faults = ("server killed", "server restarted", "server restarted", "server errors")

    def __init__(self, place: Workplace, dice: random.Random) -> None:
        super().__init__(place, dice)
        self.servers: dict[str, Process] = {}
        self.has_cache: dict[str, bool] = {}

    @staticmethod
    def is_available() -> bool:
        return bool(shutil.which("nbdkit"))

    def serve_options(self) -> list[str]:
        return []

    def attach(self, file: str) -> str:
        disk = f"nbd+unix:///?socket={file}.sock"
        self.start_server(disk, file)
        return disk

    def start_server(self, disk: str, file: str) -> None:
        dice = self.dice
        filters, settings = ["error"], ["error-rate=100%", f"error-file={file}.broken"]
        if dice.random() < 0.5:  # As under copy-on-write, even an overwrite may find no room.
            rate = dice.choice(["5%", "30%", "100%"])
            settings = ["error=ENOSPC", f"error-file={self.ballast}"]
            settings += [f"error-pwrite-rate={rate}", f"error-zero-rate={rate}"]
        if dice.random() < 0.2:
            filters += ["blocksize-policy"]
            settings += ["blocksize-minimum=4096", "blocksize-preferred=4096"]
            settings += ["blocksize-maximum=256K", "blocksize-error-policy=error"]
        if dice.random() < 0.3:
            filters += ["delay"]
            settings += ["rdelay=1ms", "wdelay=2ms"]
        self.has_cache[disk] = dice.random() < 0.6
        if self.has_cache[disk]:  # Its block status calls cached data a hole.
            filters += ["cache"]
            settings += ["cache=writeback"]
        for leftover in (".sock", ".pid"):
            Path(file + leftover).unlink(missing_ok=True)
        self.servers[disk] = self.place.spawn(
            *("nbdkit", "-f", "--exit-with-parent", "--log=null", "-U", f"{file}.sock"),
            *("-P", f"{file}.pid", *(f"--filter={it}" for it in filters), "file", file, *settings),
        )
        wait_until(Path(f"{file}.pid").exists, "nbdkit")

    def kill_server(self, disk: str) -> None:
        if disk in self.servers:
            self.place.note(f"kill {disk}")
            end_process(self.servers.pop(disk))

    def kill_servers(self) -> None:
        for disk in self.dice.sample(self.disks, len(self.disks)):
            self.kill_server(disk)

    def inject(self, fault: str, disk: str) -> None:
        if fault == "server errors":
            self.place.note(f"errors on {disk}")
            Path(f"{self.files[disk]}.broken").touch()
            return
        self.kill_server(disk)
        if fault == "server restarted":
            self.start_server(disk, self.files[disk])

    def discard(self, disk: str) -> None:
        self.kill_server(disk)
        super().discard(disk)

    def enlarge(self) -> None:
        self.kill_servers()
        super().enlarge()
        self.revive()

    def shows_rot(self, disk: str) -> bool:
        """A cache would hide it from a scrub, and show it after a restart."""
        return not self.has_cache[disk]

    def revive(self) -> None:
        for disk, file in self.files.items():
            Path(f"{file}.broken").unlink(missing_ok=True)
            # nbdkit 1.32 can abort when its client vanishes.
            if disk not in self.servers or self.servers[disk].poll() is not None:
                self.start_server(disk, file)

    def close(self) -> None:
        self.kill_servers()


BACKENDS: dict[str, type[Files]] = {
    "files": Files,
    "uring": DirectUring,
    "threads": Threads,
    "loop": Loop,
    "tmpfs": Tmpfs,
    "ext4": Ext4,
    "nbdkit": Remote,
    "emulated": Emulated,
}
