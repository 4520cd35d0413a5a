import json
import tracemalloc
from contextlib import closing
from dataclasses import replace

import pytest
from sqlalchemy.dialects.postgresql import insert

from billing.ledger import schema
from billing.ledger.store import Ledger
from billing.ledger.verify import verify
from billing.session import Session, State
from chargecard.cards.profile import PurseProfile
from chargecard.issuing.tacs import expected_tacs
from chargecard.sim.builtin import TEST_KEYS, make_card
from tests.fleet.cluster import Cluster, Unavailable
from tests.issuing.support import Counter, copy_of
from tests.ledger.support import drop_triggers, dump, rewrite, sql
from tests.service.support import Site


@pytest.fixture
def first_problem(ledger_command):
    def run(*options):
        done = ledger_command("verify", "--keys", "keys.toml", "--json", *options)
        problem = json.loads(done.out)["problems"][0]
        assert done.status == 1 and problem["message"] in done.err
        return problem["check"], problem["seq"]

    return run


def open_ledger(path, pile="P0001"):
    return Ledger.open(f"sqlite:///{path}", pile)


def settled(scheme):
    return lambda body: (body.get("scheme"), body.get("state")) == (scheme, "settled")


def load(body):
    return "raw_balance" in body.get("evidence", ()) and body["state"] == "done"


def test_a_sound_ledger_passes_and_is_left_as_it_was(ledger_command, path):
    before = dump(path)
    done = ledger_command("verify")
    ((seq, digest),) = sql(path, "SELECT max(seq), hash FROM entries")
    assert done.status == 0 and f"Head: P0001:{seq}:{digest}" in done.out
    assert "Give --keys" in done.out and "waits for card" in done.out
    assert dump(path) == before


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("statement", "seq"),
    [
        ("UPDATE entries SET at_ms = at_ms + 1 WHERE seq IN (17, 30)", 17),
        ("UPDATE entries SET body = 'x' WHERE seq = 17", 17),
        ("UPDATE entries SET body = x'FF00' WHERE seq = 17", 17),
        ("UPDATE entries SET kind = 'other' WHERE seq = 3", 3),
        ("UPDATE entries SET hash = '' WHERE seq = 17", 17),
        ("UPDATE entries SET seq = 'x' WHERE seq = 17", 17),
        ("DELETE FROM entries WHERE seq = 17", 17),
        ("DELETE FROM entries WHERE seq < 3", 1),
    ],
)
def test_the_first_altered_entry_is_named(first_problem, path, statement, seq):
    drop_triggers(path)
    sql(path, statement)
    assert first_problem() == ("chain", seq)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE sessions SET body = replace(body, '5.00', '4.00')",
        "UPDATE sessions SET state = 'settled' WHERE state = 'unsettled'",
        "UPDATE sessions SET is_open = 0",
        "UPDATE sessions SET card = '00000000' WHERE state = 'void'",
        "UPDATE sessions SET last_seq = last_seq - 1 WHERE state = 'void'",
        "DELETE FROM sessions WHERE state = 'void'",
        "INSERT INTO sessions SELECT 'S1', pile, 1, last_seq, card, state, is_open, started_ms,"
        " body FROM sessions LIMIT 1",
        "INSERT INTO meters SELECT id, '{}' FROM sessions WHERE state = 'void'",
        "UPDATE tariffs SET body = replace(body, '0.31', '0.32')",
        "DELETE FROM entries WHERE seq > 30",
    ],
)
def test_tables_must_agree_with_the_entries(first_problem, path, statement):
    drop_triggers(path)
    sql(path, statement)
    assert first_problem()[0] == "tables"


def cheapen(body):
    line = body["bill"]["lines"][0]
    line["electricity_fee"], line["service_fee"] = line["service_fee"], line["electricity_fee"]


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("chosen", "change", "check"),
    [
        (lambda b: "bill" in b, lambda b: b["bill"]["lines"][0].update(service_fee="9"), "sums"),
        (lambda b: "bill" in b, lambda b: b.update(overrun="0.01"), "sums"),
        (lambda b: "bill" in b, cheapen, "sums"),
        (settled("grey_lock"), lambda b: b.update(balance_after="199.00"), "sums"),
        (settled("prepay"), lambda b: b.update(refund_due="1.00"), "sums"),
        (settled("account"), lambda b: b.update(amount="1.00"), "states"),
        (lambda b: b.get("state") == "settling", lambda b: b.update(state="charging"), "states"),
        (settled("grey_lock"), lambda b: b.update(tac="00000000"), "tac"),
        (settled("prepay"), lambda b: b.update(tac="00000000"), "tac"),
        (settled("prepay"), lambda b: b.update(amount=[]), "chain"),
        (load, lambda b: b.update(tac="00000000"), "tac"),
        (load, lambda b: b.update(amount="1.00"), "states"),
    ],
)
def test_a_rewrite_with_right_hashes_is_caught_by_its_content(
    first_problem, path, chosen, change, check
):
    assert (check, rewrite(path, chosen, change)[0]) == first_problem()


def test_only_an_earlier_head_shows_truncation_or_a_clean_rewrite(
    ledger_command, first_problem, path
):
    with open_ledger(path) as ledger, ledger.write() as transaction:
        seq = transaction.append("stop_conflict", {"meter_dwh": 1}, 0)
    (head,) = json.loads(ledger_command("verify", "--json").out)["heads"]
    with open_ledger(path) as ledger, ledger.write() as transaction:
        transaction.append("stop_conflict", {"meter_dwh": 2}, 0)
    assert ledger_command("verify", "--head", head).status == 0
    rewrite(path, lambda body: "meter_dwh" in body, lambda body: body.update(meter_dwh=3))
    assert ledger_command("verify").status == 0
    assert first_problem("--head", head) == ("head", seq)
    sql(path, "DELETE FROM entries WHERE seq >= ?", seq)
    assert ledger_command("verify").status == 0
    assert first_problem("--head", head) == ("head", seq)
    assert ledger_command("verify", "--head", "abc").status == 2


def test_a_damaged_page_is_found(first_problem, path):
    ((page,),) = sql(path, "SELECT rootpage FROM sqlite_master WHERE name = 'sessions_by_time'")
    with path.open("r+b") as file:
        file.seek(page * 4096 - 64)
        file.write(b"\x07" * 64)
    assert first_problem() == ("storage", None)


def test_a_cloned_purse_shows_as_two_debits_for_one_counter(tmp_path):
    card = make_card("purse")
    with Site(tmp_path) as site:
        site.run(0.5)
        for each in (copy_of(card), card):
            site.charge(each)
        (problem,) = verify(site.pile.ledger.database).problems.first
    assert f"offline counter 0 of card {card.number}" in problem.message


def test_writes_during_the_check_are_neither_blocked_nor_seen(path):
    with open_ledger(path) as ledger:
        before, desk = verify(ledger.database), Counter(ledger)
        sessions = [each for each in ledger.open_sessions() if each.state is State.UNSETTLED]

        def write(*_):
            desk.run(make_card("purse"), "top_up", "1")
            with ledger.write() as transaction:
                transaction.save_session(sessions[0].changed(State.SETTLING), 0)

        assert verify(ledger.database, progress=write) == before
        assert verify(ledger.database).entries == before.entries + 3


@pytest.mark.long
def test_memory_does_not_grow_with_the_ledger(path):
    # Both sizes fill at least two batches.
    peaks = []
    with open_ledger(path) as ledger:
        model = ledger.sessions(state=State.VOID).sessions[0]
        for numbers in (range(500), range(500, 1250)):
            with ledger.write() as transaction:
                for n in numbers:
                    for state in (State.LOCKING, State.VOID):
                        transaction.save_session(replace(model, id=f"S{n}", state=state), 0)
            tracemalloc.start()
            assert verify(ledger.database).ok
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < peaks[0] * 1.3


@pytest.mark.long
def test_a_postgresql_ledger_of_two_piles_shows_a_lock_paid_at_both(path, monkeypatch):
    try:
        cluster = Cluster(fsync="off").__enter__()
    except Unavailable as error:
        pytest.skip(str(error))
    monkeypatch.setenv("PGPASSWORD", cluster.password)
    try:
        cluster.run("CREATE DATABASE central OWNER operator")
        with (
            open_ledger(path) as pile,
            closing(Ledger.open(cluster.url("central"), "P2")) as central,
            Ledger.open(f"sqlite:///{path}.other", "P2") as other,
        ):
            copy_new_rows(pile, central)
            (owing,) = pile.sessions(state=State.UNSETTLED).sessions
            paid = next(each for each in pile.sessions().sessions if each.tac and each.debited)
            tacs = expected_tacs(TEST_KEYS, PurseProfile())
            collect(other, owing)
            copy_new_rows(other, central)
            report = verify(central.database, expected_tac=tacs)
            assert report.ok and [head.pile for head in report.heads] == ["P0001", "P2"]
            collect(other, paid)
            copy_new_rows(other, central)
            (problem,) = verify(central.database).problems.first
        assert (problem.check, problem.pile, problem.seq) == ("counters", "P2", 4)
        with pytest.raises(Exception, match="append-only"):
            cluster.run("DELETE FROM entries", "central")
    finally:
        cluster.__exit__()


def copy_new_rows(pile, central):
    """As a sync would, but without its checks."""
    with pile.database.read() as source, central.database.write() as target:
        for table in (schema.entries, schema.sessions, schema.tariffs):
            for row in source.execute(table.select()).mappings():
                target.execute(insert(table).on_conflict_do_nothing(), dict(row))


def collect(ledger, debt):
    evidence = {**debt.evidence, "collects": debt.id, "collects_amount": str(debt.amount)}
    names = (f"C{debt.id}", ledger.pile, 0, debt.card, debt.scheme, State.UNSETTLED, 0, debt.tariff)
    session = Session(*names, debt.unit, balance_before=debt.balance_before, evidence=evidence)
    result = {"debited": debt.amount, "balance_after": debt.balance_before - debt.amount}
    with ledger.write() as transaction:
        transaction.save_session(session, 0)
        transaction.save_session(session.changed(State.SETTLED, **result), 0)


def test_entries_of_other_kinds_are_accepted(path):
    owing = {"session": "S1", "card": "0A000001", "amount": "1.20", "energy_dwh": 12000}
    with open_ledger(path) as ledger:
        with ledger.write() as transaction:
            transaction.append("receivable", owing | {"cause": "late_stop", "bill": {}}, 0)
            transaction.append("of_a_newer_pile", {"amount": []}, 0)
        assert verify(ledger.database).ok
