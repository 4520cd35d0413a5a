"""Another commit of the project, whose service runs beside the checkout's as a baseline."""

import io
import subprocess
from dataclasses import dataclass
from pathlib import Path
from zipfile import ZipFile

RELEASED = "356ffa5"
CHECKOUT = Path(__file__).parents[1]


class NoSuchCommit(Exception):
    pass


@dataclass(frozen=True)
class Commit:
    """It runs with the checkout's interpreter, libraries and emulator."""

    name: str
    folder: Path


def unpack(name: str, folder: Path) -> Commit:
    command = ["git", "-C", str(CHECKOUT), "archive", "--format=zip", "--end-of-options", name]
    try:
        done = subprocess.run(command, capture_output=True)
    except FileNotFoundError:
        raise NoSuchCommit("git is not installed; install it") from None
    if done.returncode:
        raise NoSuchCommit(
            f"{CHECKOUT} has no commit {name!r}; check the name, or get the whole history"
            " with `git fetch --unshallow`"
        )
    ZipFile(io.BytesIO(done.stdout)).extractall(folder)
    if not (folder / "chargecard" / "api" / "server.py").exists():  # or the installed one would run
        raise NoSuchCommit(f"commit {name!r} has no service; name {RELEASED} or a later one")
    return Commit(name, folder)
