"""The auditor's verdict on the books of all the ledgers together. Money is in fen."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from chargecard.rig.torture.facts import Body, fen, require
from chargecard.rig.torture.witness import Witness

_IN_DOUBT = ("Assets:DisputedDebits", "Liabilities:DisputedLoads")


@dataclass(frozen=True)
class Books:
    """What the product says, as plain data."""

    postings: list[Body]  # each has `card`, `item`, and `amounts` in yuan by account
    problems: list[str]  # that `ledger verify` finds
    bills: list[Body]  # from the ledgers themselves: each session's last entry, and each late bill
    movements: list[Body]  # and the desks' entries


def audit_books(witness: Witness, books: Books) -> Counter[str]:
    """Raises `Violation`. Returns what the desks and the other pile did, and what is disputed."""
    require(not books.problems, f"verify finds a problem in honest ledgers: {books.problems[:1]}")
    balances: dict[str, Counter[str]] = defaultdict(Counter)
    doubts: dict[str, Counter[str]] = defaultdict(Counter)
    for posting in books.postings:
        amounts = {name: fen(posting["amounts"], name, signed=True) for name in posting["amounts"]}
        require(not sum(amounts.values()), f"a posting does not balance: {posting}")
        balances[posting["card"]].update(amounts)
        doubts[posting["card"]][posting["item"]] += _total(amounts, *_IN_DOUBT)
    bills: dict[str, list[Body]] = defaultdict(list)
    for body in books.bills:
        bills[body["card"]].append(body)
    in_doubt = Counter(_in_doubt(books))
    outcomes = Counter(witness.errands)
    for card in sorted({*balances, *bills, *witness.cards}):
        disputed = [amount for amount in doubts[card].values() if amount]
        causeless = Counter((card, abs(amount)) for amount in disputed) - in_doubt
        require(not causeless, f"{list(causeless)} is disputed, with no cause in the ledgers")
        _check_balance(witness, card, balances[card], disputed)
        _check_accounts(witness, card, balances[card], bills[card])
        outcomes.update("disputed" for _ in disputed)
    return outcomes


def _in_doubt(books: Books) -> Iterator[tuple[str, int]]:
    for body in (*books.bills, *books.movements):
        if not _is_sure(body):
            # A refund is disputed in shares, one for each session that it pays back.
            for part in body.get("evidence", {}).get("shares") or [body]:
                yield body["card"], fen(part, "amount" if "action" in body else "debited")


def _is_sure(body: Body) -> bool:
    return {"debit_presumed", "mac2_wrong", "presumed"}.isdisjoint(body.get("flags", ()))


def _check_balance(
    witness: Witness, card: str, balances: Counter[str], disputed: list[int]
) -> None:
    """Loads less debits are the card's true change. Each disputed amount moved whole, or not."""
    watched = witness.cards.get(card)
    true = watched.balance - watched.unbooked if watched else 0
    possible = {-_total(balances, "Liabilities:Cards:")}
    for amount in disputed:
        possible |= {each - amount for each in possible}
    require(true in possible, f"card {card} changed by {true} fen; the books say {possible}")


def _check_accounts(witness: Witness, card: str, balances: Counter[str], bills: list[Body]) -> None:
    dealt = witness.dealt[card]
    owing = sum(fen(body, "amount") for body in bills if body.get("scheme", "account") == "account")
    expected = {
        "Income:": -sum(fen(body, "amount") for body in bills),
        "Assets:Till": dealt["cash"],
        "Assets:Receivable": owing - dealt["collect"] - dealt["write_off"],
        "Expenses:WrittenOff": dealt["write_off"],
        "Liabilities:RefundsDue": dealt["refund"] - sum(_left_over(bills)),
    }
    for account, amount in expected.items():
        booked = _total(balances, account)
        require(booked == amount, f"card {card}: {account} has {booked} fen, not {amount}")
    for account, sign in (("Assets:Receivable", 1), ("Liabilities:RefundsDue", -1)):
        require(sign * expected[account] >= 0, f"card {card}: a desk dealt twice with {account}")


def _left_over(bills: list[Body]) -> Iterator[int]:
    """Of each prepayment that surely left the card."""
    for body in bills:
        if body.get("scheme") == "prepay" and _is_sure(body):
            yield fen(body, "debited") - fen(body, "amount")


def _total(amounts: dict[str, int], *prefixes: str) -> int:
    return sum(amount for account, amount in amounts.items() if account.startswith(prefixes))
