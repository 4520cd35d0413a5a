"""Checks that need the settings and no reader: ledger, credit, pairing, disk and clock."""

import os
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import tzinfo
from pathlib import Path

from sqlalchemy import inspect, select

from billing.errors import LedgerError
from billing.ledger.database import Database, parse_url
from billing.ledger.migrate import REVISIONS
from billing.ledger.schema import entries
from billing.ledger.store import Ledger
from billing.session import Scheme, State
from billing.timeline import Timeline
from billing.times import local_time
from chargecard.diagnose.findings import Finding, Stop, found
from chargecard.errors import UsageError
from chargecard.ocpp.access import read_access
from chargecard.ocpp.outbox import Outbox
from chargecard.settings import Settings

_FULL_MB, _LOW_MB = 5, 200
_BEHIND_MS = 60_000


def ledger_file(settings: Settings) -> Path | None:
    url = parse_url(settings.ledger.url)
    return Path(url.database or "") if url.drivername == "sqlite" else None


def open_ledger(settings: Settings) -> Ledger:
    """The ledger as it is, or `Stop`. `Ledger.open` would make or migrate it."""
    path = ledger_file(settings)
    if path is None:
        raise Stop("ledger_not_local")
    _require_file(path)
    database = Database(parse_url(settings.ledger.url))
    try:
        _require_sound(database, path)
    except Stop:
        database.close()
        raise
    return Ledger(database, settings.pile.id)


def _require_file(path: Path) -> None:
    try:
        if not path.parent.is_dir():
            raise Stop("ledger_no_folder", path=path.parent)
        if not path.exists():
            raise Stop("ledger_lost" if Path(f"{path}-wal").exists() else "ledger_none", path=path)
    except PermissionError:
        raise Stop("ledger_forbidden", path=path) from None
    except OSError as error:
        raise Stop("ledger_damaged", path=path, detail=error.strerror) from None
    # Even to read it, SQLite makes two files beside it, unless the service has them open.
    in_use = Path(f"{path}-shm").exists()
    if not os.access(path, os.R_OK) or not (in_use or os.access(path.parent, os.W_OK)):
        raise Stop("ledger_forbidden", path=path)


def _require_sound(database: Database, path: Path) -> None:
    try:
        with database.read() as connection:
            if not inspect(connection).has_table("alembic_version"):
                raise Stop("ledger_damaged", path=path, detail="it has no schema")
            ask = connection.exec_driver_sql
            revision = ask("SELECT version_num FROM alembic_version").scalar()
            verdict = ask("PRAGMA quick_check(1)").scalar()
    except LedgerError as error:
        raise Stop("ledger_damaged", path=path, detail=error) from None
    if verdict != "ok":
        raise Stop("ledger_damaged", path=path, detail=" ".join(str(verdict).split()))
    if revision != REVISIONS[-1]:
        code = "ledger_older" if revision in REVISIONS else "ledger_newer"
        raise Stop(code, path=path, schema=revision)


def check_sessions(ledger: Ledger) -> Iterator[Finding]:
    states = Counter(session.state for session in ledger.open_sessions())
    yield found("ledger_ok", path=ledger.database.name, count=states.total())
    if count := states[State.NEEDS_UNLOCK]:
        yield found("ledger_needs_unlock", count=count)


def check_credit(settings: Settings, ledger: Ledger, now_ms: int) -> Iterator[Finding]:
    if settings.cards.accepts(Scheme.ACCOUNT) and ledger.gives_unlimited_credit(now_ms):
        yield found("credit_unlimited")


def check_pairing(settings: Settings) -> Iterator[Finding]:
    if settings.pile.guesses:
        yield found("pairing_guessed", connectors=settings.pile.connectors)


def check_platform(settings: Settings, ledger: Ledger | None) -> Iterator[Finding]:
    """For a pile whose service has not said how its link is. A second one would displace that."""
    if settings.ocpp is None:
        return
    try:
        read_access(settings)
    except UsageError as error:
        yield found("platform_files", detail=error)
    if ledger:
        with suppress(LedgerError, ValueError):  # judging the ledger is another check's business
            outbox = Outbox(ledger)
            while not outbox.is_counted:
                outbox.count()
            yield found("platform_idle", backlog=outbox.backlog)


def check_disk(settings: Settings) -> Iterator[Finding]:
    if (path := ledger_file(settings)) is None:
        return
    folder = path.parent
    try:
        free_mb = shutil.disk_usage(folder).free // 1_000_000
        read_only = sys.platform != "win32" and os.statvfs(folder).f_flag & os.ST_RDONLY
    except OSError:
        return  # the ledger's check names the cause
    if read_only:
        yield found("disk_read_only", path=folder)
    elif free_mb < _LOW_MB:
        yield found("disk_full" if free_mb < _FULL_MB else "disk_low", path=folder, free_mb=free_mb)
    else:
        yield found("disk_ok", path=folder, free_mb=free_mb)


def check_clock(now_ms: int, zone: tzinfo, ledger: Ledger | None) -> Finding:
    def shown(at_ms: int) -> str:
        return local_time(at_ms, zone).isoformat(" ", "seconds")

    if not Timeline.begin(now_ms).trusted:
        return found("clock_unset", time=shown(now_ms))
    last_ms = _last_entry_ms(ledger) if ledger else 0
    if last_ms > now_ms + _BEHIND_MS:
        return found("clock_behind", time=shown(now_ms), last=shown(last_ms))
    return found("clock_ok", time=shown(now_ms))


def _last_entry_ms(ledger: Ledger) -> int:
    own = select(entries.c.at_ms).where(entries.c.pile == ledger.pile)
    with suppress(LedgerError), ledger.database.read() as connection:
        return connection.execute(own.order_by(entries.c.seq.desc()).limit(1)).scalar() or 0
    return 0  # judging the ledger is another check's business
