"""Field case 39: no pile can stall another's sync, or stop a report."""

import json
from dataclasses import replace

import pytest

from billing.errors import LedgerError
from billing.fleet.link import Link, connect
from billing.fleet.sync import sync
from billing.ledger.chain import entry_hash, to_json
from billing.session import Scheme
from tests.billing.samples import NOON
from tests.fleet.support import PASSWORD, chain, charge, printed, store, versions

pytestmark = pytest.mark.long

psycopg = pytest.importorskip("psycopg", reason="needs the postgres extra")

REPORTS = [
    *((name,) for name in ("list", "export", "books", "journal", "outstanding", "settlement")),
    *(("totals", "--by", "pile"), ("settlement", "--disputed"), ("verify",), ("central", "status")),
]
IMPATIENT = "&options=-c%20lock_timeout%3D2s"


def owe(ledger):
    """Entries that touch all that piles share: a tariff, names, a debt, a counter and a lock."""
    mifare = [
        replace(step, scheme=Scheme.STORED_VALUE).changed(
            evidence={"counter": 2 * ord(ledger.pile)}
        )
        for step in list(versions(ledger.pile, 1, card="0A000001"))[:5]
    ]
    store(ledger, [*mifare, *list(versions(ledger.pile, 2))[:3]])


def test_field_case_39_a_transaction_that_is_kept_open_holds_up_nobody(fleet, cli):
    stuck, other, third = map(fleet.ledger, "ABC")
    owe(stuck)
    owe(other)
    with fleet.cluster.connect(fleet.database, "pile_A", PASSWORD) as connection:
        connection.execute("BEGIN")
        assert sync(stuck, Link(connection), NOON).pushed == 9
        (timeout,) = connection.execute("SHOW idle_in_transaction_session_timeout").fetchone()
        assert timeout == "1min"
        for ledger in (other, third):
            with connect(fleet.url(ledger.pile) + IMPATIENT) as link:
                sync(ledger, link, NOON)
        assert [debt.pile for debt in third.debts("0A000001")] == ["B"]
        for report in (*REPORTS, ("central", "publish-tariff", fleet.folder / "tariff.toml")):
            assert fleet.run(cli, *report).status == 0
        blocked = cli("lists", "add", "0A000002", "--list", "blocked", "--config", fleet.config)
        assert blocked.status == 0
        connection.execute("COMMIT")
    fleet.sync(third)
    assert sorted(debt.pile for debt in third.debts("0A000001")) == ["A", "B"]
    assert third.counter("0A000001") == 2 * ord("B")


def push(fleet, pile, bodies):
    """As a pile of another make would. Each is a kind and a text."""
    with connect(fleet.url(pile)) as link:
        hello, rows = link.hello(pile), []
        previous = hello.hash
        for seq, (kind, body) in enumerate(bodies, hello.seq + 1):
            previous = entry_hash(previous, pile, seq, NOON, kind, body)
            rows.append((NOON, kind, body, previous))
        assert link.push(hello.seq, rows) == hello.seq + len(rows)


def test_field_case_39_a_newer_piles_fields_and_kinds_do_no_harm(fleet, cli):
    honest = fleet.ledger("A")
    fleet.enrol("NEW")
    charge(honest, 1)
    fleet.sync(honest)
    steps = [to_json(each.to_dict() | {"discount": {"a": 1}}) for each in versions("NEW", 1)]
    push(fleet, "NEW", [("of_a_later_release", "{}"), *(("session", each) for each in steps)])
    for report in REPORTS:
        assert fleet.run(cli, *report).status == 0
    totals = printed(fleet.run(cli, "totals", "--by", "pile", "--json"))["totals"]
    assert [(row["pile"], row["debited"]) for row in totals] == [("A", "9.13"), ("NEW", "9.13")]
    assert fleet.alarms() == []


ODD_VALUES = ["x", "NaN", "1E+999999", "a\0b", "x" * 5000, 10**30, -1.5, [], [[1]], {"a": {}}, None]


def spoiled_sessions():
    """Each field of a debt, of its evidence and of its bill, with each odd value."""
    body = list(versions("BAD", 0))[4].changed(flag="any_connector").to_dict()
    places = [(name,) for name in (*body, "debited", "refund_due", "tac")]
    places += [("evidence", name) for name in (*body["evidence"], "counter", "collects", "taken")]
    places += [(part, name) for part in ("bill", "usage") for name in body[part]]
    places += [("bill", "lines", 0, name) for name in body["bill"]["lines"][0]]
    for number, (place, odd) in enumerate((p, o) for p in places for o in ODD_VALUES):
        inner = spoiled = json.loads(to_json(body)) | {"id": f"S{number}", "card": f"{number:020}"}
        for name in place[:-1]:
            inner = inner[name]
        inner[place[-1]] = odd
        yield "session", to_json(spoiled)


def test_field_case_39_no_malformed_entry_stops_a_sync_or_a_report(fleet, cli):
    honest = fleet.ledger("A")
    fleet.enrol("BAD")
    kinds = ("session", "movement", "tariff", "rescued_tac", "adjustment", "receivable")
    kinds += ("adjusted_elsewhere", "day_closed")
    texts = ("", "{", "[]", "7", "{}", '{"id":[],"card":{},"tariff":"\\u0000"}', "[" * 100_000)
    push(fleet, "BAD", [(kind, text) for kind in kinds for text in texts])
    push(fleet, "BAD", list(spoiled_sessions()))
    charge(honest, 1)
    assert fleet.sync(honest).trouble is None
    for report in (*REPORTS, ("list", "--limit", 1000), ("totals", "--by", "band")):
        outcome = fleet.run(cli, *report)
        assert outcome.status == 0 or (report == ("verify",) and "Checked" in outcome.out), outcome
    assert ("BAD", "bad_entry") in fleet.alarms()
    assert chain(fleet.centre, "A") == chain(honest)


@pytest.mark.parametrize(
    "spoil", [{"state": "x"}, {"started_ms": "x"}, {"amount": "x"}, {"bill": {"lines": 7}}]
)
def test_field_case_39_a_malformed_session_is_set_aside_with_an_alarm(fleet, cli, spoil):
    pile = fleet.ledger("A")
    charge(pile, 1)
    with pile.write() as transaction:
        seq = transaction.append("session", list(versions("A", 2))[-1].to_dict() | spoil, NOON)
    charge(pile, 3)
    assert fleet.sync(pile).synced_to == seq + 7
    (total,) = printed(fleet.run(cli, "totals", "--by", "pile", "--json"))["totals"]
    assert (total["sessions"], total["debited"]) == (2, "18.26")
    verified = printed(fleet.run(cli, "verify", "--json"))
    assert [(each["seq"], "set aside" in each["message"]) for each in verified["warnings"]] == [
        (seq, True)
    ]
    assert fleet.alarms() == [("A", "bad_entry")]
    assert len(fleet.centre.sessions().sessions) == 2


def test_a_claim_on_another_piles_session_reaches_no_report(fleet, cli):
    honest, other = fleet.ledger("A"), fleet.ledger("B")
    charge(honest, 1)
    store(other, [replace(step, pile="B") for step in versions("A", 1)])
    for pile in (honest, other):
        fleet.sync(pile)
    books = printed(fleet.run(cli, "books", "--json"))
    assert (books["revenue"], books["taken_from_cards"]) == ("9.13", "9.13")
    assert fleet.query("SELECT pile, count(*) FROM set_aside GROUP BY 1") == [("B", 7)]


def test_a_retired_pile_is_shut_out_even_on_an_open_connection(fleet, cli):
    pile = fleet.ledger("A")
    with connect(fleet.url("A")) as link:
        assert fleet.run(cli, "central", "retire", "A").status == 0
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            link.hello("A")
    with pytest.raises(LedgerError, match="not permitted to log in"):
        fleet.sync(pile)
    assert "retired" in fleet.run(cli, "central", "status").out
    fleet.run(cli, "central", "add-pile", "A", "--password-file", fleet.password_file)
    assert fleet.sync(pile).alarm is None
