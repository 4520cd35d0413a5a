"""Verified copies of a SQLite ledger, and putting one back."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import URL

from billing.errors import InputError, LedgerError
from billing.ledger.database import Database
from billing.ledger.lock import inherit_owner, service_lock
from billing.ledger.migrate import copy_file, prepare, sync_folder
from billing.ledger.verify import Progress, verify
from billing.ledger.verify_report import Report

_SIDE_FILES = ("-wal", "-shm", "-journal")
_MAGIC = b"SQLite format 3\0"


@dataclass(frozen=True, slots=True)
class Restored:
    report: Report
    kept: Path | None  # the folder with the replaced files
    entries_lost: int | None  # None where the replaced ledger cannot be read


def back_up(ledger: Path, target: Path, *, replace: bool, progress: Progress) -> Report:
    """Copy a ledger that may be in use. `target` appears whole and verified, or not at all."""
    _require_apart(ledger, target)
    target = target.resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: its folder does not exist; make it first")
    if target.exists() and not (replace and _is_database(target)):
        raise InputError(f"{target} exists; name a new file, or give --replace for an old backup")
    if any(_beside(target, suffix).exists() for suffix in (*_SIDE_FILES, ".lock")):
        raise InputError(f"{target} is in use as a ledger, or was; name another file")
    with _verified_copy(ledger, target.parent, progress) as (draft, report):
        # Unlike WAL, this mode can be read on a read-only medium and leaves no files beside it.
        _set_journal(draft, "DELETE")
        draft.replace(target)
        sync_folder(target.parent)
    return report


def restore(source: Path, ledger: Path, pile: str, progress: Progress) -> Restored:
    """Put a backup in the ledger's place, keeping the files that were there."""
    if not _is_database(source):
        raise InputError(f"{source} is no ledger backup; name a file that ledger backup wrote")
    _require_apart(ledger, source)
    if not ledger.parent.is_dir():
        raise InputError(f"ledger {ledger}: the folder does not exist; make it first")
    real = ledger.resolve()
    with service_lock(ledger), _verified_copy(source, real.parent, progress) as (draft, report):
        piles = [head.pile for head in report.heads]
        if piles and pile not in piles:
            raise InputError(
                f"{source} is a backup of pile {piles[0]}, not {pile}; check it and pile.id"
            )
        _set_journal(draft, "WAL")
        # A restore by root, or from a read-only backup, must leave files the service can write.
        draft.chmod(real.stat().st_mode & 0o777 if real.exists() else 0o640)
        inherit_owner(draft, real)
        kept = _swap(draft, real)
    return Restored(report, kept, _count_lost(kept / real.name, report) if kept else None)


@contextmanager
def _verified_copy(source: Path, folder: Path, progress: Progress) -> Iterator[tuple[Path, Report]]:
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".ledger-") as drafts:
            draft = Path(drafts, "draft.db")
            copy_file(source, draft)
            draft.chmod(draft.stat().st_mode | 0o200)  # a backup may have been write-protected
            with closing(Database(URL.create("sqlite", database=str(draft)))) as database:
                database.name = str(source)
                prepare(database, create=False)
                # A wrong sum is in the record for good, and must not stop every later backup.
                report = verify(database, money=False, progress=progress)
            if not report.ok:
                raise LedgerError(
                    f"{source} is damaged, so nothing was written: {report.problems.first[0]}"
                )
            yield draft, report
    except (OSError, sqlite3.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise LedgerError(
            f"cannot write in {folder}: {cause}; check its space and owner"
        ) from error


def _swap(draft: Path, ledger: Path) -> Path | None:
    """A kill at any step leaves the old ledger, the new one, or a lone -wal file.

    The service refuses to start on the last, where it would otherwise begin an empty ledger.
    """
    wal, kept = _beside(ledger, "-wal"), None
    if ledger.exists() or wal.exists():
        kept = Path(tempfile.mkdtemp(dir=ledger.parent, prefix=f"{ledger.name}.replaced-"))
        if wal.exists():
            with Path(shutil.copy2(wal, kept)).open("r+b") as file:
                os.fsync(file.fileno())
        else:
            wal.touch()
        for old in (ledger, _beside(ledger, "-shm"), _beside(ledger, "-journal")):
            if old.exists():
                old.replace(kept / old.name)
        sync_folder(kept)
        # The old log must never be replayed into the new file. An empty one is harmless.
        empty = _beside(draft, ".empty")
        empty.touch()
        empty.replace(wal)
        sync_folder(ledger.parent)
    draft.replace(ledger)
    wal.unlink(missing_ok=True)
    sync_folder(ledger.parent)
    return kept


def _count_lost(old: Path, report: Report) -> int | None:
    try:
        with closing(sqlite3.connect(f"{old.as_uri()}?mode=ro", uri=True)) as connection:
            (count,) = connection.execute("SELECT count(*) FROM entries").fetchone()
    except sqlite3.Error:
        return None
    return max(int(count) - report.entries, 0)


def _require_apart(ledger: Path, other: Path) -> None:
    bases = (ledger, ledger.resolve())
    own = {_beside(base, end).resolve() for base in bases for end in ("", ".lock", *_SIDE_FILES)}
    if other.resolve() in own or (other.exists() and ledger.exists() and other.samefile(ledger)):
        raise InputError(f"{other} is the ledger itself, or a part of it; name another file")


def _is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def _set_journal(path: Path, mode: str) -> None:
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(f"PRAGMA journal_mode={mode}")


def _beside(path: Path, suffix: str) -> Path:
    return Path(f"{path}{suffix}")
