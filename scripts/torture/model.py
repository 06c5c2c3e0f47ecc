"""A flat model of the array: what each sector may hold."""

import itertools
import mmap
import struct
import threading
from dataclasses import dataclass

from common import SECTOR, STEP_SECTORS, Broken

ZEROS = 0  # The version of a sector that holds zeros.


def content(first: int, end: int, version: int) -> bytes:
    """Sectors that each hold their own address and a version."""
    if version == ZEROS:
        return bytes((end - first) * SECTOR)
    return b"".join(struct.pack("<QQ", sector, version) * 32 for sector in range(first, end))


def describe(sector: bytes) -> str:
    if not any(sector):
        return "zeros"
    if sector != sector[:16] * 32:
        return "garbage"
    return "sector {} version {}".format(*struct.unpack("<QQ", sector[:16]))


@dataclass(eq=False)
class Change:
    first: int
    end: int
    version: int
    is_acknowledged: bool = False  # Never set for a trim, which may do nothing.
    is_durable: bool = False


class Model:
    """What the array showed after its last start, and every change since, oldest first."""

    def __init__(self) -> None:
        self.base = mmap.mmap(-1, 4 << 30, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        self.changes: list[Change] = []
        self.touched_steps: set[int] = set()
        self.busy: list[tuple[int, int]] = []
        self.versions = itertools.count(1)
        self.lock = threading.Lock()

    def claim(self, first: int, end: int) -> bool:
        """Keeps clients apart, so that the order of a sector's changes is known."""
        with self.lock:
            is_free = all(end <= a or b <= first for a, b in self.busy)
            if is_free:
                self.busy.append((first, end))
            return is_free

    def release(self, first: int, end: int) -> None:
        with self.lock:
            self.busy.remove((first, end))

    def begin(self, first: int, end: int, has_data: bool) -> Change:
        with self.lock:
            change = Change(first, end, next(self.versions) if has_data else ZEROS)
            self.changes.append(change)
            if has_data:
                steps = range(first // STEP_SECTORS, (end - 1) // STEP_SECTORS + 1)
                self.touched_steps.update(steps)
            return change

    def unflushed(self) -> list[Change]:
        return [c for c in self.changes[:] if c.is_acknowledged and not c.is_durable]

    def check(self, first: int, data: bytes, has_crashed: bool) -> None:
        """Each sector must be its last sure version, or one that was sent later."""
        end = first + len(data) // SECTOR
        changes = [c for c in self.changes[::-1] if c.first < end and first < c.end]
        cuts = {edge for c in changes for edge in (c.first, c.end) if first < edge < end}
        for a, b in itertools.pairwise(sorted(cuts | {first, end})):
            found, allowed = data[(a - first) * SECTOR : (b - first) * SECTOR], []
            for change in (c for c in changes if c.first <= a < c.end):
                allowed.append(content(a, b, change.version))
                is_sure = change.is_durable if has_crashed else change.is_acknowledged
                if is_sure or allowed[-1] == found:
                    break
            else:
                allowed.append(self.base[a * SECTOR : b * SECTOR])
            for at in range(0, len(found), SECTOR) if found not in allowed else ():
                got, *options = (one[at : at + SECTOR] for one in [found, *allowed])
                if got not in options:
                    raise Broken(
                        f"sector {a + at // SECTOR} holds {describe(got)}, "
                        f"but should hold {' or '.join(map(describe, options))}"
                    )
