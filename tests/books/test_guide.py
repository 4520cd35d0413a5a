"""The clerk's guide says what the commands do."""

import re
import shlex
from pathlib import Path

import pytest

from chargecard import clock
from chargecard.cli import card_desk, reader_options
from chargecard.sim.builtin import TEST_PIN, make_card
from tests.issuing.support import KEY_FILE, contents
from tests.test_manual import FENCED, ROOT, read


def without_chance(text):
    """Ids are random, and seconds depend on the emulator."""
    return re.sub(r"\b[SMA][0-9A-F]{16}\b|\d\d:\d\d:\d\d", "*", text)


@pytest.mark.parametrize("guide", ["docs/clerk.md", "docs/zh/clerk.md"])
def test_the_guides_commands_print_what_it_shows(cli, pile, tmp_path, monkeypatch, guide):
    monkeypatch.chdir(tmp_path)
    Path("chargecard.toml").write_text('reader.port = "tty"\ntariff.file = "tariff.toml"\n')
    Path("keys.toml").write_text(KEY_FILE)
    Path("keys.toml").chmod(0o600)
    monkeypatch.setattr(clock, "SystemClock", lambda: pile.clock)
    monkeypatch.setattr(reader_options, "connect", lambda *_, **__: pile.desk.bench.open())
    monkeypatch.setattr(card_desk, "_ask_pin", lambda: TEST_PIN)
    mifare = make_card("m1-blank", uid="0A00B001")
    purse = make_card("purse-prepay", serial=bytes.fromhex("86000000000000000042"))
    pile.drive_off(purse, 20)
    compared = 0
    for section in read(ROOT / guide).split("\n## "):
        pile.desk.bay.present(purse if "card refund" in section else mifare)
        for kind, block in FENCED.findall(section):
            if kind == "sh":
                outcomes = [cli(*shlex.split(line)[1:]) for line in block.splitlines()]
                assert {(each.status, each.err) for each in outcomes} == {(0, "")}, block
            else:
                assert without_chance(block) in without_chance("".join(o.out for o in outcomes))
                compared += 1
    assert (contents(mifare)[0], contents(purse)[0], compared) == ("150.00", "170.00", 7)
    assert pile.desk.audit().warnings.first == []
