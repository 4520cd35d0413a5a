"""The accounts. An amount is positive for a debit to an account, and negative for a credit."""

from collections.abc import Mapping
from decimal import Decimal
from enum import StrEnum


class Account(StrEnum):
    TILL = "Assets:Till"
    BANK = "Assets:Bank"
    RECEIVABLE = "Assets:Receivable"
    PLATFORM = "Assets:Platform"  # what the operator's platform bills
    DISPUTED_DEBITS = "Assets:DisputedDebits"
    # Money whose other side is in a ledger that this database does not hold.
    ELSEWHERE = "Assets:OtherLedgers"
    # These four together are the money on the cards.
    LOADED = "Liabilities:Cards:Loaded"
    REFUNDED = "Liabilities:Cards:Refunded"
    TAKEN = "Liabilities:Cards:Taken"
    REVERSED = "Liabilities:Cards:Reversed"
    # The prepayment of a session that still runs, or what a disputed one would leave over.
    PREPAID = "Liabilities:Prepaid"
    REFUNDS_DUE = "Liabilities:RefundsDue"
    DISPUTED_LOADS = "Liabilities:DisputedLoads"
    ELECTRICITY = "Income:Electricity"
    SERVICE = "Income:Service"
    FEES = "Income:Fees"
    OVERRUN = "Income:Overrun"
    WRITTEN_OFF = "Expenses:WrittenOff"
    TILL_SHORT = "Expenses:TillShort"


Amounts = Mapping[Account, Decimal]

LOADS = (Account.LOADED, Account.REFUNDED)
DEBITS = (Account.TAKEN, Account.REVERSED)
CARDS = (*LOADS, *DEBITS)
REVENUE = (Account.ELECTRICITY, Account.SERVICE, Account.FEES, Account.OVERRUN)
DISPUTES = (Account.DISPUTED_DEBITS, Account.DISPUTED_LOADS)

_ZERO = Decimal(0)


def total(amounts: Amounts, *accounts: Account) -> Decimal:
    return sum((amounts[each] for each in accounts if each in amounts), _ZERO)


def add(sums: dict[Account, Decimal], amounts: Amounts) -> None:
    for account, amount in amounts.items():
        sums[account] = sums.get(account, _ZERO) + amount
