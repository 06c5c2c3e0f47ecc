"""The arrays that bench/run enters, and the servers and files of one comparison."""

import argparse
import contextlib
import shlex
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import race
from race import Server, Standing

TMPFS = Path("/dev/shm")
# Room on each member for md's metadata and the journal.
METADATA_BYTES = 128 << 20


@dataclass(frozen=True)
class Entrant:
    """A way to run RAID 5 with 64 KiB chunks: the options of `create`, and those of `serve`."""

    name: str
    create: str
    serve: str = ""


BITMAP = Entrant("bitmap", "--level=5 --consistency=bitmap")
JOURNAL = Entrant("journal", "--level=5 --consistency=journal")
LOG = Entrant("log", JOURNAL.create, "--commit=log")


def entrants_of(raidd: str) -> list[Entrant]:
    if "--commit" in race.run([raidd, "serve", "--help"]):
        return [BITMAP, JOURNAL, LOG]
    print(f"bench/run: {raidd} has no --commit, so `log` is left out", file=sys.stderr)
    return [BITMAP, JOURNAL]


class Stage(contextlib.ExitStack):
    """The servers of one comparison. Leaving it stops them and removes their files."""

    def __init__(self, args: argparse.Namespace, parent: Path = TMPFS) -> None:
        super().__init__()
        self.args = args
        self.parent = parent

    def folder(self) -> Path:
        return Path(self.enter_context(tempfile.TemporaryDirectory(dir=self.parent))).absolute()

    def peer(self, name: str, command: str) -> Server:
        return self.enter_context(race.serving(name, command, self.folder()))

    def create(self, entrant: Entrant, members: int = 4, size_bytes: int = 1 << 30) -> list[str]:
        """Makes an array of at least `size_bytes`. Returns the arguments that serve it."""
        member_bytes = (size_bytes // (members - 1) + METADATA_BYTES) * 101 // 100 >> 20 << 20
        return self.create_on(entrant, members, member_bytes)

    def create_on(self, entrant: Entrant, members: int, member_bytes: int) -> list[str]:
        folder = self.folder()
        paths = [str(folder / f"d{role}.img") for role in range(members)]
        shape = f"{entrant.create} --chunk=64K --member-size={member_bytes}"
        race.run([self.args.raidd, "create", *shape.split(), *paths])
        return [*entrant.serve.split(), *paths]

    def serve(self, arguments: list[str], fill: str = race.FILL) -> Server:
        command = shlex.join([self.args.raidd, "serve", "--unix", "{socket}", *arguments])
        return self.enter_context(race.serving("raidd", command, self.folder(), fill))

    def race(self, entrants: dict[str, tuple[Server, str]], *rivals: str) -> dict[str, Standing]:
        """Compares with the best of `rivals`, or else with the first entrant."""
        baseline = list(rivals) or list(entrants)[:1]
        return race.race(entrants, baseline, self.args.rounds, self.args.seconds)
