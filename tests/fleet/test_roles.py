import json
from dataclasses import replace

import pytest

from billing.errors import InputError, LedgerError
from billing.fleet.link import connect
from billing.ledger.chain import GENESIS, entry_hash
from billing.session import State
from tests.billing.samples import NOON, refusal
from tests.fleet.support import PASSWORD, TARIFF, Fleet, chain, charge, printed, store, versions

pytestmark = pytest.mark.long

psycopg = pytest.importorskip("psycopg", reason="needs the postgres extra")


def test_a_pile_has_no_right_on_any_table_and_can_make_nothing(cluster, database, tmp_path):
    with Fleet(cluster, database, tmp_path) as fleet:  # migrated here, as an operator's is
        fleet.enrol("A")
    tables = fleet.query("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
    assert len(tables) > 10
    forms = ("SELECT * FROM {}", "INSERT INTO {} DEFAULT VALUES", "DELETE FROM {}", "TRUNCATE {}")
    statements = [form.format(table) for (table,) in tables for form in forms]
    statements += ["CREATE TABLE t ()", "CREATE TEMP TABLE piles ()", "SET ROLE operator"]
    with fleet.cluster.connect(fleet.database, "pile_A", PASSWORD) as connection:
        for statement in statements:
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                connection.execute(statement)


def test_a_pile_may_call_seven_functions_with_the_owners_rights(fleet):
    fleet.enrol("A")
    found = fleet.query(
        "SELECT proname, prosecdef FROM pg_proc WHERE proname LIKE 'fleet%'"
        " AND has_function_privilege('pile_A', oid, 'EXECUTE') AND provolatile <> 'i' ORDER BY 1"
    )
    names = ("card", "hello", "history", "pull", "push", "report", "site")
    assert found == [(f"fleet_{name}", True) for name in names]


@pytest.mark.parametrize("call", [("pull", "debts", 0, 1), ("card", "01020304")])
def test_a_role_that_is_no_piles_is_refused(fleet, call):
    url = f"{fleet.cluster.url(fleet.database)}?password_file={fleet.cluster.password_file}"
    with pytest.raises(LedgerError, match="no pile's"), connect(url) as link:
        getattr(link, call[0])(*call[1:])


def test_another_piles_entries_do_not_link(fleet):
    honest = fleet.ledger("A")
    charge(honest, 1)
    fleet.enrol("B")
    with connect(fleet.url("B")) as link:
        assert link.push(0, [row[2:] for row in chain(honest)]) == 0
    assert fleet.query("SELECT count(*) FROM entries") == [(0,)]
    assert fleet.alarms() == [("B", "broken_chain")]


def test_the_server_takes_a_batch_only_up_to_its_first_bad_link(fleet):
    fleet.enrol("A")
    good = (1, "note", "{}", entry_hash(GENESIS, "A", 1, 1, "note", "{}"))
    with connect(fleet.url("A")) as link:
        assert link.push(0, [good, good, good]) == 1
        assert link.push(0, [good]) is None
    assert fleet.query("SELECT kind, seq FROM alarms") == [("broken_chain", 2)]


@pytest.mark.parametrize("claimed", ["A", "B"])
def test_a_pile_cannot_change_another_piles_session_or_debt(fleet, claimed):
    honest, other = fleet.ledger("A"), fleet.ledger("B")
    *before, debt, _, paid = versions("A", 1)
    store(honest, [*before, debt])
    fleet.sync(honest)
    published = fleet.query("SELECT * FROM feed_items")
    same_lock = replace(debt, id="S2", pile="B").changed(evidence={"gmac": "00000000"})
    store(other, [replace(paid, pile=claimed), same_lock])
    fleet.sync(other)
    assert fleet.centre.session(debt.id) == debt
    assert fleet.query("SELECT * FROM feed_items") == published
    assert fleet.alarms() == [("B", "bad_entry")]


def test_a_settled_session_and_a_tariff_cannot_be_restated(fleet):
    first, second = fleet.ledger("A"), fleet.ledger("B")
    with second.write() as transaction:
        transaction.append("tariff", {"digest": TARIFF.digest, "tariff": {}}, NOON)
    fleet.sync(second)
    *_, paid = versions("A", 1)
    charge(first, 1)
    fleet.sync(first)
    with first.write() as transaction:
        transaction.append("session", replace(paid, state=State.VOID).to_dict(), NOON)
    fleet.sync(first)
    assert (fleet.centre.session(paid.id), fleet.centre.tariff(TARIFF.digest)) == (paid, TARIFF)
    assert fleet.alarms() == [("A", "bad_entry"), ("B", "bad_entry")]


def test_a_debt_tells_nothing_of_the_charge_and_a_malformed_one_is_left_out(fleet):
    origin, other = fleet.ledger("A"), fleet.ledger("B")
    sound, odd = (list(versions("A", number))[4] for number in (1, 2))
    store(origin, [sound, odd.changed(evidence={"gmac": "zz"})])
    fleet.sync(origin)
    fleet.sync(other)
    (debt,) = other.debts(sound.card)
    assert (debt.amount, debt.usage, debt.bill) == (sound.amount, None, None)
    assert other.debts(odd.card) == origin.debts(sound.card) == []


def test_a_gmac_that_was_never_checked_stays_at_its_pile(fleet):
    origin, other = fleet.ledger("A"), fleet.ledger("B")
    debt = list(versions("A", 1))[4].changed(flag="gmac_unchecked")
    store(origin, [debt])
    fleet.sync(origin)
    fleet.sync(other)
    assert ["gmac" in each.evidence for each in other.debts(debt.card)] == [False]


def test_nothing_appends_to_the_centre_but_sync(fleet):
    with pytest.raises(InputError, match="only by sync"):
        charge(fleet.centre, 1)


def test_an_operator_sets_up_a_fleet_and_no_password_reaches_the_servers_log(
    cluster, database, tmp_path, cli
):
    config, secret = tmp_path / "central.toml", tmp_path / "P.1.password"
    config.write_text(
        f'tariff.file = "t.toml"\nledger.url = "{cluster.url(database)}"\n'
        f'ledger.password_file = "{cluster.password_file}"\n'
    )

    def central(*arguments):
        return cli("ledger", "central", *arguments, "--config", config)

    assert "ledger central create" in refusal(central("status"))
    assert central("create").status == central("create").status == 0
    added = central("add-pile", "P.1", "--password-file", secret, "--json")
    old = secret.read_text().strip()
    assert (printed(added)["role"], secret.stat().st_mode & 0o777) == ("pile_P.1", 0o600)
    cluster.connect(database, "pile_P.1", old).close()
    assert 'CREATE ROLE "pile_P.1"' in cluster.log.read_text()
    assert old not in cluster.log.read_text() + added.out
    assert "never" in central("status").out

    secret.write_bytes("新 password\r\n".encode("utf-16"))
    assert central("add-pile", "P.1", "--password-file", secret).status == 0
    cluster.connect(database, "pile_P.1", "新 password").close()
    with pytest.raises(psycopg.OperationalError):
        cluster.connect(database, "pile_P.1", old)

    cluster.run('CREATE ROLE "pile_X"')
    unused = tmp_path / "unused"
    assert "not this fleet's" in refusal(central("add-pile", "X", "--password-file", unused))
    assert "up to 40" in refusal(central("add-pile", 'a"b', "--password-file", unused))
    assert "no pile 'X'" in refusal(central("recover", "X"))
    assert not unused.exists()
    assert len(json.loads(central("status", "--json").out)["piles"]) == 1
