"""Two real card desks: one on the pile's own ledger, and one that has not heard of the pile."""

from decimal import Decimal

from billing.adjustment import Means, Remedy
from billing.movement import Action
from chargecard.errors import Failure, UsageError
from chargecard.issuing import adjusting
from chargecard.issuing.desk import Desk, Request, default_terminal_id
from chargecard.issuing.journal import Journal
from chargecard.rig.torture.facts import Violation, require
from chargecard.rig.torture.reckoning import exact_cost
from chargecard.rig.torture.witness import AnyCard, Witness, number_of
from chargecard.rig.torture.workshop import DESK, PILE
from chargecard.rig.torture.world import World
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_KEYS, TEST_PIN
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.purse import VirtualPurse

_CASH_IN = {Action.TOP_UP: 1, Action.REVERSAL: -1}
_TORN_SHARE = 0.3


class Clerk:
    """Cash changes hands only with a receipt, and the witness notes each receipt."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._witness = world.witness
        self._chance = world.chance
        self._torn: dict[AnyCard, tuple[str, Request]] = {}

    def release(self, card: AnyCard) -> None:
        """Unlock the card online, if the pile has said that it must be."""
        witness = self._witness
        if not (isinstance(card, VirtualPurse) and card.locked and card.number in witness.cards):
            return
        for body in witness.open_sessions(card.number):
            if body["state"] == "needs_unlock":
                self._finish(card)
                amount = _amount(witness, body["id"])
                desk = DESK if amount is not None and self._chance.random() < 0.5 else PILE
                try:
                    self._at_reader(desk, card, Request(Action.UNLOCK, amount))
                except (Failure, UsageError) as error:
                    message = f"the desk did not unlock session {body['id']}: {error}"
                    raise Violation(message) from None
                witness.unlocked[body["id"]] = witness.cards[card.number].look()

    def serve(self, card: AnyCard) -> None:
        """Whatever a driver may come for. A torn command waits for the card's next visit."""
        chance, number = self._chance, number_of(card)
        self._witness.catch_up()
        watched = self._witness.cards.get(number)
        if card in self._torn:
            self._finish(card)
        elif watched is None:
            if not self._witness.open_sessions(number):  # so that its credit is plain
                self._adjust(number, chance.choice((Remedy.COLLECT, Remedy.WRITE_OFF)))
        elif watched.locked:
            return
        elif isinstance(card, VirtualPurse) and not card.memory.grey_lock and chance.random() < 0.8:
            if chance.random() < 0.5:
                self._adjust(number, Remedy.REFUND)
            else:
                self._try(PILE, card, Request(Action.REFUND, None), torn_share=_TORN_SHARE)
        elif chance.random() < 0.5:
            desk, yuan = chance.choice((PILE, DESK)), Decimal(chance.choice((20, 50, 200)))
            loaded = self._try(desk, card, Request(Action.TOP_UP, yuan), torn_share=_TORN_SHARE)
            if loaded and chance.random() < 0.2:
                mistake = Request(Action.REVERSAL, None, reason="mistyped")
                self._try(desk, card, mistake, torn_share=_TORN_SHARE)

    def finish_all(self) -> None:
        for card in list(self._torn):
            self._finish(card)

    def _finish(self, card: AnyCard) -> None:
        if card in self._torn:
            self._witness.catch_up()
            desk, request = self._torn.pop(card)
            self._try(desk, card, request)

    def _try(self, desk: str, card: AnyCard, request: Request, torn_share: float = 0) -> bool:
        """Returns whether it gave a receipt."""
        witness, number, tear = self._witness, number_of(card), None
        if self._chance.random() < torn_share:
            kind = self._chance.choice((FaultKind.PULL_BEFORE, FaultKind.PULL_AFTER))
            apdu = b"\x80\x54" if request.action is Action.REVERSAL else b"\x80\x52"
            is_purse = isinstance(card, VirtualPurse)
            tear = Fault(kind, apdu=apdu) if is_purse else Fault(kind, operation="write", nth=2)
        try:
            fen = self._at_reader(desk, card, request, tear)
        except Failure as error:
            if self._journal(desk).unshown(number):
                require(tear, f"the desk did not finish with card {number}: {error}")
                self._torn[card] = desk, request
                witness.errands["torn_at_desk"] += 1
            return False
        finally:
            witness.cards[number].look()
            witness.cards[number].uses_elsewhere += 1
        witness.note_receipt(number, request.action, fen, _CASH_IN.get(request.action, 0) * fen)
        return True

    def _adjust(self, number: str, action: Remedy) -> None:
        journal, means = self._journal(PILE), None if action is Remedy.WRITE_OFF else Means.CASH
        request = adjusting.AdjustmentRequest(number, action, means=means, reason="asked")
        try:
            done, _ = adjusting.adjust(journal, request)
        except Failure:  # nothing is owed
            return
        adjusting.shown(journal, done)
        fen, sign = int(done.amount * 100), {Remedy.COLLECT: 1, Remedy.REFUND: -1}.get(action, 0)
        self._witness.note_receipt(number, action, fen, sign * fen)

    def _at_reader(
        self, desk: str, card: AnyCard, request: Request, tear: Fault | None = None
    ) -> int:
        """Returns the amount on the receipt, in fen."""
        cards, journal = self._world.settings.cards, self._journal(desk)
        bench = Bench("dcp", clock=self._world.clock)
        bench.bay.present(card)
        if tear:
            bench.faults.inject(tear)
        try:
            with bench.open() as reader:
                keys = (TEST_KEYS, cards.purse, cards.mifare, default_terminal_id(desk))
                movement = Desk(reader, journal, *keys, lambda: TEST_PIN).serve(request).movement
        finally:
            bench.bay.remove()
        journal.shown(movement)
        return int(movement.amount * 100)

    def _journal(self, desk: str) -> Journal:
        world = self._world
        return Journal(
            world.workshop.ledger(desk), world.tariff, world.clock, world.chance.randbytes
        )


def _amount(witness: Witness, session: str) -> Decimal | None:
    """By the auditor's reckoning. Where that is a range, the audit checks what the desk took."""
    cost = exact_cost(
        witness, [body for body in witness.entries("session") if body["id"] == session]
    )
    if cost is None:
        return None
    funds = witness.supplies[session].funds if cost else None
    return Decimal(cost if funds is None else min(cost, funds)) / 100
