"""The real card desk, for a purse that the pile cannot release."""

from contextlib import ExitStack
from decimal import Decimal

from billing.ledger.store import Ledger
from billing.movement import Action
from chargecard.errors import Failure, UsageError
from chargecard.issuing.desk import Desk, Request, default_terminal_id
from chargecard.issuing.journal import Journal
from chargecard.rig.torture.facts import Violation
from chargecard.rig.torture.reckoning import exact_cost
from chargecard.rig.torture.witness import AnyCard, Witness
from chargecard.rig.torture.world import World
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_KEYS, TEST_PIN
from chargecard.sim.purse import VirtualPurse


def visit_desk(world: World, card: AnyCard) -> None:
    """Unlock the card online, if the pile has said that it must be."""
    witness = world.witness
    if not (isinstance(card, VirtualPurse) and card.locked and card.number in witness.cards):
        return
    for body in witness.open_sessions(card.number):
        if body["state"] == "needs_unlock":
            try:
                _unlock(world, card, _amount(witness, body["id"]))
            except (Failure, UsageError) as error:
                raise Violation(f"the desk did not unlock session {body['id']}: {error}") from None
            witness.unlocked[body["id"]] = witness.cards[card.number].look()


def _amount(witness: Witness, session: str) -> Decimal | None:
    """By the auditor's reckoning. Where that is a range, the audit checks what the desk took."""
    cost = exact_cost(
        witness, [body for body in witness.entries("session") if body["id"] == session]
    )
    if cost is None:
        return None
    funds = witness.supplies[session].funds if cost else None
    return Decimal(cost if funds is None else min(cost, funds)) / 100


def _unlock(world: World, card: VirtualPurse, amount: Decimal | None) -> None:
    """At a desk that shares the pile's ledger, or at one that is only told the amount."""
    shop, cards = world.workshop, world.settings.cards
    with ExitStack() as stack:
        if amount is not None and world.chance.random() < 0.5:
            ledger = stack.enter_context(shop.other_ledger())
        else:
            ledger = Ledger(shop.database, world.settings.pile.id)
        bench = Bench("dcp", clock=world.clock)
        bench.bay.present(card)
        reader = stack.enter_context(bench.open())
        journal = Journal(ledger, world.tariff, world.clock, world.chance.randbytes)
        terminal_id = default_terminal_id("desk")
        desk = Desk(
            reader, journal, TEST_KEYS, cards.purse, cards.mifare, terminal_id, lambda: TEST_PIN
        )
        journal.shown(desk.serve(Request(Action.UNLOCK, amount)).movement)
        bench.bay.remove()
