import io
import json

import pytest

from chargecard.errors import Failure
from chargecard.readers.registry import DRIVERS
from chargecard.sim import state
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_PIN, make_card, restore
from chargecard.sim.endpoints import Pty
from chargecard.sim.faults import Fault
from chargecard.sim.server import Server
from tests.issuing.support import KEY_FILE, contents
from tests.service.process import write_settings

KEYS = ("--config", "chargecard.toml", "--keys", "keys.toml")
VIRTUAL = ("card", "issue", "--config", "chargecard.toml", "--state", "sim.json")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_settings(tmp_path)
    (tmp_path / "keys.toml").write_text(KEY_FILE)
    (tmp_path / "pin").write_text(f"{TEST_PIN}\r\n", encoding="utf-16")


def test_a_top_up_on_a_real_port_never_shows_the_pin(cli, tmp_path):
    bench, card = Bench(), make_card("purse")
    bench.bay.present(card)
    with Server(bench.cable, Pty(tmp_path / "tty"), bench.bay):
        done = cli("card", "top-up", "12.5", *KEYS, "--pin-file", "pin", "--trace")
        shown = cli("card", "inspect", "--port", "tty")
    assert "topped up by 12.50, leaving 212.50 yuan" in done.out
    assert done.err and TEST_PIN not in done.err.replace(" ", "")
    assert "212.50 yuan" in shown.out and "load" in shown.out
    assert "1 card movements and 1 TACs" in cli("ledger", "verify", *KEYS).out


@pytest.mark.parametrize("driver", DRIVERS)
def test_inspect_needs_no_keys_and_changes_nothing(cli, lay, driver, tmp_path):
    card = make_card("purse-locked", file_15_in_fci=False)
    before, apdus = card.dump(), []
    lay(card, driver).bay.after.append(lambda operation: apdus.append(operation.data[:3].hex()))
    view = json.loads(cli("card", "inspect", "--json").out)
    wanted = {"number": card.number, "balance": "200.00", "valid_until": "2099-12-31", "log": []}
    wanted |= {"locked": True, "locked_by": "990000000099", "locked_at": "2024-05-01T08:30:00"}
    assert wanted.items() <= view.items()
    assert set(apdus) <= {"", "00a404", "00b095", "805c00", "00b201", "e0ca00"}
    assert card.dump() == before and not (tmp_path / "ledger.db").exists()


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("m1-value", KEYS, "200.00 yuan"),
        ("m1-value", KEYS[:2], "give --keys"),
        ("m1-blank", KEYS, "no stored value"),
        ("purse-prepay", KEYS[:2], "only prepay"),
        ("purse-foreign", KEYS[:2], "no application"),
    ],
)
def test_inspect_says_what_it_cannot_show(cli, lay, kind, options, words):
    lay(make_card(kind))
    assert words in cli("card", "inspect", *options).out


def test_a_torn_top_up_is_run_again_with_the_pin_on_standard_input(cli, lay, monkeypatch):
    card = make_card("purse")
    lay(card).faults.inject(Fault("pull_after", b"\x80\x52"))
    torn = cli("card", "top-up", "50", *KEYS, "--pin-file", "pin")
    assert torn.status == 1 and "may have been changed" in torn.err
    lay(card)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"123456\n")))
    view = json.loads(cli("card", "top-up", "50", *KEYS, "--pin-file", "-", "--json").out)
    assert (view["earlier"], view["balance_after"]) == (True, "250.00")
    assert contents(card) == ("250.00", False)


def test_issue_and_unlock_on_a_reader(cli, lay):
    lay(make_card("m1-blank"))
    assert cli("card", "issue", *KEYS, "--balance", "9", "--serial", "0000000000000042").status == 0
    assert "0000000000000042" in cli("card", "inspect", *KEYS).out
    lay(make_card("purse-locked"))
    assert "unlocked for 0.00" in cli("card", "unlock", *KEYS, "--amount", "0").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("top-up", "0", *KEYS), "above 0"),
        (("top-up", "1,5", *KEYS), "not a number"),
        (("top-up", "1", *KEYS), "needs its PIN"),
        (("top-up", "1", *KEYS, "--pin-file", TEST_PIN), "no such file"),
        (("top-up", "1", *KEYS, "--pin-file", "keys.toml"), "4 to 12 digits"),
        (("unlock", *KEYS, "--terminal-id", "12"), "12 hex digits"),
        (("issue", *KEYS[:2]), "give --keys"),
        (("issue", *KEYS, "--name", "a"), "both --state"),
        ((*VIRTUAL[1:], "--name", "../a"), "--name"),
        (("inspect", "--driver", "sam8"), "give --config"),
    ],
)
def test_wrong_usage_is_one_line(cli, lay, arguments, words):
    lay(make_card("purse"))
    done = cli("card", *arguments)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert words in done.err and TEST_PIN not in done.err


def test_no_card_is_a_failure(cli, lay):
    lay(None)
    done = cli("card", "top-up", "1", *KEYS, "--wait", "1")
    assert done.status == 1 and "no card" in done.err


def test_virtual_cards_are_added_to_the_state_file(cli, tmp_path):
    assert cli(*VIRTUAL, "--name", "a", "--balance", "12.5").status == 0
    assert cli(*VIRTUAL, "--name", "b", "--balance", "3", "--mifare").status == 0
    assert "already issued" in cli(*VIRTUAL, "--name", "a", "--balance", "12.5").err
    saved = state.load(tmp_path / "sim.json")
    assert [contents(restore(dump))[0] for dump in saved.cards.values()] == ["12.50", "3.00"]
    assert json.loads(cli("ledger", "verify", *KEYS, "--json").out)["movements"] == 2


@pytest.mark.parametrize("written", [True, False])
def test_an_interrupted_virtual_issue_is_finished_once(cli, monkeypatch, tmp_path, written):
    save = state.save

    def die(*arguments):
        if written:
            save(*arguments)
        raise Failure("cut short")

    with monkeypatch.context() as patch:
        patch.setattr(state, "save", die)
        assert cli(*VIRTUAL, "--name", "a", "--balance", "5").status == 1
    view = json.loads(cli(*VIRTUAL, "--name", "a", "--balance", "5", "--json").out)
    assert (view["state"], view["earlier"]) == ("done", written)
    assert list(state.load(tmp_path / "sim.json").cards) == ["a"]
    assert json.loads(cli("ledger", "verify", *KEYS, "--json").out)["warnings"] == []
