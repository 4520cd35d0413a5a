"""Issuing a card that is only a record in a file, with the same care as one on a reader."""

from collections.abc import Callable
from decimal import Decimal

from billing.adjustment import Means
from billing.movement import Action, Movement, Outcome
from chargecard.issuing.desk import Receipt, Request, receipt_for
from chargecard.issuing.journal import Declined, Due, Journal


def issue_virtual(
    journal: Journal,
    number: str,
    balance: Decimal,
    unit: Decimal,
    *,
    exists: bool,
    save: Callable[[], None],
    means: Means = Means.CASH,
) -> Receipt:
    """`save` writes the file whole or not at all, so the card's being there is the proof."""
    inherited = journal.unshown(number)
    movement: Movement | None = None
    if inherited and inherited.action is Action.ISSUE:
        if inherited.state is Outcome.DONE:
            movement = inherited
        elif exists:
            movement = journal.done(inherited)
        else:
            journal.void(inherited)
    if movement is None:
        if exists or journal.knows(number) or journal.unshown(number):
            raise Declined(f"card {number} is already issued; choose another name")
        due = Due(balance, means=means)
        movement = journal.begin(number, Action.ISSUE, unit, due, 0, {"virtual": True})
        save()
        movement = journal.done(movement)
    return receipt_for(movement, inherited, Request(Action.ISSUE, balance), journal)
