"""Field cases 35 to 37, with the real service and desk on emulated readers."""

import hashlib
import json

import pytest

from billing.books.accounts import Account
from billing.books.reading import read_items
from billing.errors import LedgerError
from billing.fleet import link
from chargecard.cards.mifare import SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile
from chargecard.cli import reader_options
from chargecard.errors import Failure, UsageError
from chargecard.sim.builtin import TEST_KEYS, DirectBlocks, make_card
from tests.fleet.piles import leave_locked, sync_all
from tests.fleet.support import chain, printed
from tests.issuing.support import KEY_FILE, contents, copy_of
from tests.service.support import number

pytestmark = pytest.mark.long


def findings(fleet, cli, at=None):
    """What `verify` gives as problems, and as warnings."""
    report = json.loads(fleet.run(cli, "verify", "--json", at=at).out)
    return [[each["check"] for each in report[name]] for name in ("problems", "warnings")]


def books(ledger, *accounts):
    items = list(read_items(ledger.database))
    return [sum(item.balance(account) for item in items) for account in accounts]


def forge(card, write):
    """With the keys that any pile's SAM holds."""
    profile = MifareProfile()
    value = ValueCard(DirectBlocks(card), card.uid, SoftwareKeys(TEST_KEYS, profile), profile)
    value.write(write(value.read()))


@pytest.fixture
def desk(make_desk):
    return make_desk()


@pytest.fixture
def issued(desk):
    desk.run(card := make_card("m1-blank"), "issue", "100")
    return card


@pytest.mark.parametrize("hears_by", ["its own round", "ledger sync"])
@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_field_case_35_a_charging_card_is_unlocked_for_0(
    fleet, cli, make_pile, desk, caplog, kind, hears_by
):
    pile, card = make_pile("A"), make_card(kind)
    pile.start(card)
    sync_all(pile)
    fleet.sync(desk.ledger)
    with pytest.raises(UsageError, match="in use at pile A"):
        desk.run(card, "unlock")
    desk.run(card, "unlock", "0")
    assert "in use at pile A" in caplog.text
    fleet.sync(desk.ledger)
    assert pile.states() == ["charging"]
    if hears_by == "ledger sync":
        assert fleet.run(cli, "sync", at="A").status == 0
        pile.link.act_on_news()
    else:
        pile.link.run_round()
    assert (pile.states(), pile.last()["reason"]) == (["stopping"], "DeAuthorized")

    pile.stop(80_000, after_s=3600)
    pile.run(1)
    sync_all(pile)
    assert (pile.states(), pile.last()["amount"], contents(card)) == (
        ["settled"],
        "80.00",
        ("200.00", False),
    )
    assert (
        books(fleet.centre, Account.RECEIVABLE)
        == books(pile.pile.ledger, Account.RECEIVABLE)
        == [80]
    )
    assert (fleet.alarms(), findings(fleet, cli)) == ([("A", "short_unlock")], [["unlocks"], []])
    fleet.sync(desk.ledger)
    assert desk.ledger.running_lock(number(card)) is None


@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_a_pile_with_no_network_learns_of_a_short_unlock_from_the_card(
    fleet, cli, make_pile, desk, kind
):
    pile, card = make_pile("A"), make_card(kind)
    leave_locked(pile, card)
    desk.run(card, "unlock", "2")
    pile.tap(card)
    assert (books(pile.pile.ledger, Account.RECEIVABLE), findings(fleet, cli, "A")[0]) == (
        [3],
        ["unlocks"],
    )
    write_off = ("card", "write-off", number(card), "--reason", "goodwill")
    config = fleet.config_of("A")
    config.write_text(config.read_text().partition("[fleet]")[0])
    assert cli(*write_off, "--config", config).status == 0
    assert findings(fleet, cli, "A") == [[], []]


@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_field_case_36_an_unlock_of_a_lock_never_heard_of_counts_once(
    fleet, cli, make_pile, desk, kind
):
    pile, card = make_pile("A"), make_card(kind)
    pile.start(card)
    pile.stop(30_000, after_s=3600)
    pile.run(1)
    desk.run(card, "unlock", "30")
    fleet.sync(desk.ledger)
    assert books(fleet.centre, Account.TAKEN) == [30]
    sync_all(pile)
    assert books(fleet.centre, Account.TAKEN, Account.RECEIVABLE, Account.ELSEWHERE) == [30, 0, 0]
    assert (fleet.alarms(), findings(fleet, cli)) == ([], [[], []])


@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_an_unlock_for_less_than_the_bill_is_reported(fleet, cli, make_pile, desk, kind):
    pile, card = make_pile("A"), make_card(kind)
    leave_locked(pile, card)
    sync_all(pile)
    desk.run(card, "unlock", "1.50")
    fleet.sync(desk.ledger)
    assert fleet.alarms() == [("A", "short_unlock")]  # before the pile itself has heard
    assert "3.50 is not paid" in fleet.run(cli, "central", "status").out
    sync_all(pile)
    assert findings(fleet, cli) == findings(fleet, cli, "A") == [["unlocks"], []]
    fleet.run(cli, "central", "clear", "A")
    pile.skip(120)
    pile.charge(card)
    sync_all(pile)
    assert fleet.alarms() == []


def test_field_case_37_one_image_at_three_piles(fleet, cli, make_pile, desk, issued):
    piles, late = [make_pile(name) for name in "ABC"], make_pile("D")
    for pile in piles:
        assert pile.charge(copy_of(issued), 50_000)["debited"] == "50.00"
    sync_all(*piles, late)
    assert fleet.alarms() == [("B", "card_copied"), ("C", "card_copied")]
    assert findings(fleet, cli) == [["counters"] * 2, []]

    late.controller.plug(1, 0)
    late.tap(issued)
    assert late.refusals() == ["rolled_back"]
    fleet.sync(desk.ledger)
    with pytest.raises(Failure, match="it is a copy"):
        desk.run(issued, "top_up", "10")


def test_copies_that_have_not_paid_yet_are_found(fleet, cli, make_pile, issued):
    piles = [make_pile(name) for name in "AB"]
    for pile in piles:
        pile.start(copy_of(issued))
    sync_all(*piles)
    assert (fleet.alarms(), findings(fleet, cli)[0]) == ([("B", "card_copied")], ["counters"])


def test_field_case_37_a_balance_that_rises_with_no_top_up(fleet, cli, make_pile, desk, issued):
    pile = make_pile("A")
    fleet.sync(desk.ledger)
    forge(issued, lambda record: record.top_up(50_000))
    pile.charge(issued)
    sync_all(pile)
    assert (fleet.alarms(), findings(fleet, cli)) == ([], [[], ["balances"]])
    assert "once these have synced: DESK" in fleet.run(cli, "central", "status").out
    fleet.sync(desk.ledger)
    assert (fleet.alarms(), findings(fleet, cli)) == ([("A", "wrong_balance")], [["balances"], []])
    (alarm,) = printed(fleet.run(cli, "central", "status", "A", "--json"))["piles"][0]["alarms"]
    assert alarm["card"] == number(issued)
    assert "held 600.00" in alarm["detail"] and "had left 100.00" in alarm["detail"]


@pytest.mark.parametrize("protocol", [1, 2])
@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_a_desk_that_syncs_late_or_is_cut_off_causes_no_alarm(
    fleet, cli, make_pile, desk, monkeypatch, kind, protocol
):
    monkeypatch.setattr(link, "PROTOCOL", protocol)
    first, second, card = make_pile("A"), make_pile("B"), make_card(kind)
    fleet.sync(desk.ledger)
    second.charge(card)  # its clock is an hour ahead
    desk.run(card, "top_up", "40")
    first.charge(card)
    sync_all(first, second)

    def cut():
        raise LedgerError("the line is cut after the hello")

    with pytest.raises(LedgerError):
        fleet.sync(desk.ledger, pause=cut)
    assert (fleet.alarms(), findings(fleet, cli)) == ([], [[], ["balances"]])
    fleet.sync(desk.ledger)
    assert (fleet.alarms(), findings(fleet, cli)) == ([], [[], []])


def test_old_and_retired_piles_are_not_awaited_for_ever(fleet, cli, make_pile, issued, monkeypatch):
    pile, old = make_pile("A"), fleet.ledger("OLD")
    pile.charge(issued)
    forge(issued, lambda record: record.top_up(1))
    pile.skip(120)
    pile.charge(issued)
    sync_all(pile)
    assert findings(fleet, cli, "A") == [[], ["balances"]]
    fleet.run(cli, "central", "retire", "DESK")
    monkeypatch.setattr(link, "PROTOCOL", 1)
    for _ in range(2):
        assert fleet.alarms() == []
        with link.connect(fleet.url(old.pile)) as connection:
            connection.hello(old.pile)
    assert fleet.alarms() == [("A", "wrong_balance")]


def test_list_changes_are_in_the_chain_of_the_pile_or_the_centre(fleet, cli):
    pile, file = fleet.ledger("A"), fleet.folder / "cards.csv"
    file.write_text("".join(f"{n:08X}\n" for n in range(1, 102)))
    for config in (fleet.config, fleet.config_of("A")):
        for command in (
            ("add", "0A000001", "--note", "Wang", "--credit", "20", "--list", "allowed"),
            ("remove", "0A000001", "--list", "allowed"),
            ("import", file, "--replace", "--list", "blocked"),
        ):
            assert cli("lists", *command, "--config", config).status == 0
        assert cli("lists", "remove", "0A000001", "--list", "allowed", "--config", config).status
    fleet.sync(pile)
    digest = hashlib.sha256(file.read_bytes()).hexdigest()
    for name in ("A", "(centre)"):
        assert [json.loads(entry[4]) for entry in chain(fleet.centre, name)] == [
            {"action": "add", "rows": [{"card": "0A000001", "list": "allowed", "credit": "20.00"}]},
            {"action": "remove", "list": "allowed", "cards": ["0A000001"]},
            {"action": "import", "list": "blocked", "replace": True, "count": 101}
            | {"file": "cards.csv", "sha256": digest},
        ]
    assert (fleet.alarms(), findings(fleet, cli)) == ([], [[], []])


@pytest.fixture
def unlock(fleet, cli, desk, monkeypatch):
    """`card unlock` at a desk that has never synced."""
    (keys := fleet.folder / "keys.toml").write_text(KEY_FILE)
    keys.chmod(0o600)
    monkeypatch.setattr(reader_options, "connect", lambda *_, **__: desk.bench.open())

    def run(card, *options):
        desk.bay.present(card)
        return cli("card", "unlock", *options, "--keys", keys, "--config", fleet.config_of("DESK"))

    return run


@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_the_unlock_command_asks_the_fleet_and_tells_it(make_pile, unlock, kind):
    pile, card = make_pile("A"), make_card(kind)
    pile.start(card)
    sync_all(pile)
    done = unlock(card, "--amount", "0")
    assert (done.status, "in use at pile A" in done.err) == (0, True)  # a script goes on
    pile.link.run_round()
    assert (pile.states(), pile.last()["reason"]) == (["stopping"], "DeAuthorized")


def test_the_unlock_command_does_not_erase_a_debt_that_the_fleet_knows(make_pile, unlock):
    pile, card = make_pile("A"), make_card("purse")
    leave_locked(pile, card)
    sync_all(pile)
    assert "owes 5.00" in unlock(card, "--amount", "0").err
    assert (unlock(card).status, contents(card)) == (0, ("195.00", False))


def test_the_unlock_command_works_without_the_centre(fleet, cli, unlock):
    fleet.run(cli, "central", "retire", "DESK")
    done = unlock(card := make_card("purse-locked"), "--amount", "3")
    assert (done.status, contents(card)) == (0, ("197.00", False))
    assert "knows only what it last heard" in done.err and "run ledger sync" in done.err


def test_the_unlock_command_keeps_to_an_interval_of_0(fleet, unlock):
    config = fleet.config_of("DESK")
    config.write_text(config.read_text() + "interval_s = 0\n")
    assert unlock(make_card("purse-locked"), "--amount", "3").status == 0
    assert fleet.query("SELECT seen_at FROM piles") == [(None,)]
