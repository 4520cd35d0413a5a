import json
import os
import shutil
import threading
from itertools import count
from pathlib import Path

import pytest

from billing.errors import LedgerError
from billing.ledger import backup
from billing.ledger.store import Ledger
from chargecard.sim.builtin import make_card
from tests.issuing.support import Counter, contents
from tests.ledger.support import drop_triggers, dump, rewrite, sql
from tests.service.process import Service
from tests.service.support import Site


def quiet(*_):
    pass


def append(ledger):
    with ledger.write() as transaction:
        return transaction.append("stop_conflict", {}, 0)


def die_with_a_log(path):
    """Leave three entries that are only in the -wal file, as a killed service does."""
    with Ledger.open(f"sqlite:///{path}", "P0001") as ledger:
        for _ in range(3):
            append(ledger)
        files = {
            each: each.read_bytes() for each in path.parent.glob("ledger.db*") if each.is_file()
        }
    for each, content in files.items():
        each.write_bytes(content)


@pytest.mark.long
def test_a_backup_during_writes_is_whole_and_one_file(ledger_command, path):
    stop = threading.Event()
    with Ledger.open(f"sqlite:///{path}", "P0001") as ledger:
        first = append(ledger)

        def write():
            while not stop.wait(0.002):
                append(ledger)

        writer = threading.Thread(target=write)
        writer.start()
        try:
            done = json.loads(ledger_command("backup", "copy.db", "--json").out)
        finally:
            stop.set()
            writer.join()
    assert sql("copy.db", "SELECT count(*) FROM entries")[0][0] == done["entries"] >= first
    assert [each.name for each in path.parent.glob("*copy*")] == ["copy.db"]
    assert ledger_command("verify", "--head", done["heads"][0]).status == 0


@pytest.mark.long
def test_a_running_service_allows_a_backup_but_no_restore(ledger_command, path):
    with Service(path.with_name("chargecard.toml")):
        assert ledger_command("backup", "copy.db").status == 0
        assert ledger_command("verify").status == 0
        refused = ledger_command("restore", "copy.db")
    assert refused.status == 1 and "stop it first" in refused.err
    assert ledger_command("restore", "copy.db").status == 0


@pytest.mark.sampled
@pytest.mark.parametrize(
    "name",
    ["ledger.db", "ledger.db-wal", "ledger.db.lock", "soft", "hard", "keys.toml", ".", "no/x.db"],
)
def test_a_backup_overwrites_nothing_but_a_backup(ledger_command, path, name):
    Path("soft").symlink_to(path)
    os.link(path, "hard")
    before = dump(path)
    assert ledger_command("backup", name, "--replace").status == 2
    assert ledger_command("restore", name).status == 2
    assert dump(path) == before


def test_an_old_backup_is_replaced_only_on_request_and_never_by_a_bad_one(ledger_command, path):
    statuses = [
        ledger_command("backup", "copy.db", *more).status for more in ([], [], ["--replace"])
    ]
    assert statuses == [0, 2, 0]
    good = dump("copy.db")
    drop_triggers(path)
    sql(path, "UPDATE entries SET at_ms = 0 WHERE seq = 9")
    assert "entry 9 of pile P0001" in ledger_command("backup", "copy.db", "--replace").err
    assert dump("copy.db") == good


def test_a_wrong_sum_in_the_record_does_not_stop_backups(ledger_command, path):
    rewrite(path, lambda body: "refund_due" in body, lambda body: body.update(refund_due="1.00"))
    assert (ledger_command("verify").status, ledger_command("backup", "copy.db").status) == (1, 0)


def test_a_restore_keeps_the_old_files_and_does_not_replay_their_log(ledger_command, path):
    ledger_command("backup", "copy.db")
    Path("copy.db").chmod(0o400)
    die_with_a_log(path)
    done = json.loads(ledger_command("restore", "copy.db", "--json").out)
    assert done["entries_lost"] == 3
    assert dump(path) == dump("copy.db")
    assert sql(path, "PRAGMA journal_mode") == [("wal",)] and path.stat().st_mode & 0o200
    kept = Path(done["kept"], "ledger.db")
    assert sql(kept, "SELECT count(*) FROM entries") == [(done["entries"] + 3,)]


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_bytes(b"?" * 5000)])
def test_a_lost_or_ruined_ledger_is_restored(ledger_command, path, spoil):
    ledger_command("backup", "copy.db")
    spoil(path)
    assert "Any entries made after the backup" in ledger_command("restore", "copy.db").out
    assert ledger_command("verify", "--keys", "keys.toml").status == 0


def test_a_bad_backup_replaces_nothing(ledger_command, path):
    before = dump(path)
    for name in ("cut.db", "newer.db"):
        shutil.copy(path, name)
    os.truncate("cut.db", 20_000)
    sql("newer.db", "UPDATE alembic_version SET version_num = '9999'")
    sql("alien.db", "CREATE TABLE other (x)")
    with Ledger.open("sqlite:///other.db", "P7") as ledger:
        append(ledger)
    causes = {"cut": "malformed", "newer": "newer than", "alien": "no ledger", "other": "pile P7"}
    for name, words in causes.items():
        assert words in ledger_command("restore", f"{name}.db").err
    assert dump(path) == before and not list(path.parent.glob("*replaced*"))


@pytest.mark.long
def test_a_restore_cut_short_never_leaves_a_mixed_or_empty_ledger(path, tmp_path, monkeypatch):
    copy = tmp_path / "copy.db"
    entries = backup.back_up(path, copy, replace=False, progress=quiet).entries
    rename, outcomes = Path.replace, set()
    for step in count(1):
        (tmp_path / str(step)).mkdir()
        target = shutil.copy(path, tmp_path / str(step) / "ledger.db")
        die_with_a_log(target)
        steps = count(1)

        def failing(source, to, steps=steps, step=step):
            rename(source, to)
            if next(steps) == step:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", failing)
            try:
                backup.restore(copy, target, "P0001", quiet)
                break
            except KeyboardInterrupt:
                pass
        try:
            with Ledger.open(f"sqlite:///{target}", "P0001") as ledger:
                outcomes.add(Counter(ledger).audit().entries)
        except LedgerError:
            outcomes.add("refused")
        assert backup.restore(copy, target, "P0001", quiet).report.entries == entries
    assert outcomes == {entries + 3, "refused", entries}


def test_cards_that_were_used_since_the_backup(tmp_path):
    paid, locked = make_card("purse"), make_card("purse-b")
    path, copy = tmp_path / "ledger.db", tmp_path / "copy.db"
    with Site(tmp_path) as site:
        site.run(0.5)
        site.start(paid)
        site.stop(5000, after_s=600)
        site.run(1)
        site.unplug()
        backup.back_up(path, copy, replace=False, progress=quiet)
        site.tap(paid)
        site.start(locked)
        site.host.close()
        backup.restore(copy, path, "P0001", quiet)
        site.host.open()
        site.run(1)
        site.tap(paid)
        assert (site.states(), contents(paid)) == (["settled"], ("195.00", False))
        site.plug()
        site.tap(locked)
        assert site.refusals() == ["needs_unlock"]
        desk = Counter(site.pile.ledger, clock=site.clock)
        desk.run(locked, "unlock", "2")
        assert contents(locked) == ("198.00", False)
        desk.audit()
