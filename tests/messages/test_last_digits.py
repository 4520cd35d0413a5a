"""The four digits that a log shows find the card, in every command that changes nothing."""

import json

import pytest
from fastapi.testclient import TestClient

from chargecard.api.app import create_app
from chargecard.sim.builtin import make_card

PURSE, TWIN = "86000000000000006177", "86000000000000016177"


def purse(serial, uid, kind="purse-prepay"):
    return make_card(kind, serial=bytes.fromhex(serial), uid=uid)


@pytest.fixture
def doctor(cli, pile):
    def asked(digits):
        outcome = cli("doctor", "--config", "chargecard.toml", "--card", digits, "--json")
        findings = [each for each in json.loads(outcome.out)["findings"] if each["check"] == "card"]
        return [each["values"].get("card", each["code"]) for each in findings]

    return asked


def over_http(pile, digits):
    http = TestClient(create_app(pile.host, "t"), headers={"Authorization": "Bearer t"})
    return http.get("/v1/sessions", params={"card": digits}).json()


@pytest.mark.sampled
@pytest.mark.parametrize("digits", ["6177", "****************6177", "６１７７", "b001"])
def test_one_card_ends_so(cli, pile, doctor, digits):
    pile.drive_off(purse(PURSE, "0A00B001"), 20)
    cli("lists", "add", PURSE[4:], "--list", "blocked")
    assert PURSE in cli("ledger", "list", "--card", digits).out
    assert json.loads(cli("ledger", "statement", digits, "--json").out)["card"] == PURSE
    assert PURSE[4:] in cli("lists", "show", digits).out
    assert [each["card"] for each in over_http(pile, digits)["sessions"]] == [PURSE]
    assert doctor(digits)[:2] == [PURSE, "card_on_blocked"]


@pytest.mark.long
def test_two_cards_end_so(refusal, pile, doctor):
    pile.drive_off(purse(PURSE, "0A00B001"), 20)
    pile.tap(purse(TWIN, "0A00B002", "purse-expired"))
    several = f"2 cards end in 6177 ({PURSE}, {TWIN}); give the whole number"
    assert refusal("ledger", "statement", "6177") == several
    assert refusal("ledger", "list", "--card", "6177") == several
    assert over_http(pile, "6177")["message"] == several
    assert {"card_ending_shared", PURSE, TWIN, "card_refused"} <= set(doctor("6177"))


@pytest.mark.long
def test_no_card_ends_so(cli, refusal, pile, doctor):
    pile.drive_off(purse(PURSE, "0A00B001"), 20)
    assert doctor("1234") == ["card_ending_unknown"]
    assert cli("ledger", "list", "--card", "1234").out == "No session matches.\n"
    assert "nothing on card 1234" in refusal("ledger", "statement", "1234")


def test_a_platforms_tag_may_end_so(pile, doctor):
    with pile.pile.store.lock:
        pile.pile.store.note("card_refused", card="APP-6177", reason="declined")
    pile.pile.store.flush()
    assert "card_refused" in doctor("6177")


def test_a_card_that_only_a_desk_or_a_list_knows(cli, pile, doctor):
    pile.desk.bay.present(make_card("m1-blank", uid="0A00B001"))
    cli("card", "issue", "--balance", "9", "--keys", "keys.toml")
    cli("lists", "add", "0A00C002", "--list", "allowed")
    assert json.loads(cli("ledger", "statement", "B001", "--json").out)["balance"] == "9.00"
    assert doctor("C002")[:2] == ["0A00C002", "card_on_allowed"]


@pytest.mark.parametrize(
    "line", ["card refund 6177 --by cash", "card collect 6177", "lists add 6177 --list blocked"]
)
def test_a_command_that_changes_something_needs_the_whole_number(refusal, pile, line):
    pile.drive_off(purse(PURSE, "0A00B001"), 20)
    assert "'6177' is only the end of a card number; give all its digits" in refusal(*line.split())


@pytest.mark.parametrize("action", ["add", "remove"])
def test_a_masked_number_is_no_decimal_uid(refusal, pile, action):
    said = refusal("lists", action, "****6177", "--list", "blocked", "--decimal", "big")
    assert "'****6177' is only the end of a card number" in said
