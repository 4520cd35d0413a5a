import os
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from billing.ledger import migrate
from billing.ledger.store import Ledger
from chargecard.diagnose import pile_checks
from chargecard.sim.builtin import make_card
from tests.doctor.support import at_stopped, bench_of, by_settings, codes, failures, settings_in
from tests.service.support import Site


@pytest.fixture
def settings(tmp_path):
    settings = settings_in(tmp_path)
    Ledger.open(settings.ledger.url, "P0001").close()
    return settings


def test_a_sound_pile(settings):
    report = by_settings(bench_of(), settings)
    assert failures(report) == []
    assert {"ledger_ok", "clock_ok", "tariff_ok"} <= set(codes(report))


def test_no_ledger_is_made(tmp_path):
    assert "ledger_none" in codes(by_settings(bench_of(), settings_in(tmp_path)))
    assert [path.name for path in tmp_path.iterdir()] == ["tariff.toml"]


def test_an_older_ledger_is_not_migrated(settings, tmp_path, monkeypatch):
    for module in (migrate, pile_checks):
        monkeypatch.setattr(module, "REVISIONS", (*module.REVISIONS, "9999"))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "ledger_older" in codes(by_settings(bench_of(), settings))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_newer_ledger(settings, tmp_path):
    with closing(sqlite3.connect(tmp_path / "ledger.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '9999'")
    assert failures(by_settings(bench_of(), settings)) == ["ledger_newer"]


@pytest.mark.parametrize(
    "spoil", [lambda _: b"", lambda _: b"text" * 999, lambda data: data[:8192] + data[8192:][::-1]]
)
def test_a_damaged_ledger_is_named_and_kept(settings, tmp_path, spoil):
    path = tmp_path / "ledger.db"
    path.write_bytes(spoilt := spoil(path.read_bytes()))
    report = by_settings(bench_of(), settings, card="0A00B001")
    assert failures(report) == ["ledger_damaged"]
    assert "card_no_ledger" in codes(report)
    assert path.read_bytes() == spoilt


def test_an_unmounted_data_partition(tmp_path):
    settings = settings_in(tmp_path, ledger={"url": "sqlite:///data/ledger.db"})
    assert failures(by_settings(bench_of(), settings)) == ["ledger_no_folder"]


def test_another_users_ledger(settings, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert failures(by_settings(bench_of(), settings)) == ["ledger_forbidden"]


def test_a_full_disk(settings, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=4096))
    assert failures(by_settings(bench_of(), settings)) == ["disk_full"]


def test_a_disk_that_went_read_only(settings, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**10))
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_RDONLY))
    assert failures(by_settings(bench_of(), settings)) == ["disk_read_only"]


def test_a_clock_at_1970(settings):
    bench = bench_of()
    bench.clock.set_wall(0)
    assert failures(by_settings(bench, settings)) == ["clock_unset"]


def test_a_clock_that_stepped_back(tmp_path):
    with Site(tmp_path) as site:
        site.charge(make_card("purse"))
        site.clock.step_wall(-3_600_000)
        assert "clock_behind" in codes(at_stopped(site))


def test_a_broken_tariff(settings, tmp_path):
    (tmp_path / "tariff.toml").write_text('timezone = "Mars/Olympus"')
    assert failures(by_settings(bench_of(), settings)) == ["tariff_wrong"]


def test_a_sam_that_holds_a_lock_gets_no_command(tmp_path):
    with Site(tmp_path) as site:
        site.start(card := make_card("purse"))
        site.operations.clear()
        assert "sam_holds_lock" in codes(at_stopped(site))
        assert [each for each in site.operations if each.slot == 1] == []
        site.stop(5000, after_s=50)
        site.tap(card)
        assert site.states() == ["settled"]
