"""The drivers' cards, and what is done to them away from the pile."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import Any

from chargecard.cards.issuer import Issuer
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.sam import Sam
from chargecard.rig.torture.witness import AnyCard, Witness, number_of, value_card
from chargecard.sim.builtin import (
    OTHER_TERMINAL_ID,
    TEST_KEYS,
    TEST_PIN,
    connect,
    make_card,
    make_sam,
)
from chargecard.sim.purse import VirtualPurse

LISTED_UID = bytes.fromhex("0A00B001")
_WHEN = bytes.fromhex("20260101120000")


class Way(StrEnum):
    GREY_LOCK = "grey_lock"
    PREPAY = "prepay"
    STORED_VALUE = "stored_value"
    ACCOUNT_LISTED = "account_listed"
    ACCOUNT_ASKED = "account_asked"


_KINDS = {Way.GREY_LOCK: "purse", Way.PREPAY: "purse-prepay", Way.STORED_VALUE: "m1-value"}


class Wallet:
    def __init__(self, witness: Witness, profile: PurseProfile, chance: random.Random) -> None:
        self.ways: dict[AnyCard, Way] = {}
        self._witness = witness
        self._profile = profile
        self._chance = chance
        self._made = 0
        self._sam = make_sam(
            terminal_id=OTHER_TERMINAL_ID, profile=profile, random=chance.randbytes
        )

    def issue(self, way: Way, **state: Any) -> AnyCard:
        if way in _KINDS:
            card = self._make(_KINDS[way], **state)
            self._witness.watch(card)
        elif way is Way.ACCOUNT_LISTED:
            card = make_card("m1-blank", uid=LISTED_UID)
            self._witness.authorised[number_of(card)] = None
        else:
            card = self._make("m1-blank")
        self.ways[card] = way
        return card

    def locks(self, card: AnyCard) -> bool:
        """Whether the card must come back to pay."""
        return self.ways[card] in (Way.GREY_LOCK, Way.STORED_VALUE)

    def forge(self) -> AnyCard:
        card = self._make("purse-forged")
        self._witness.forgeries.add(number_of(card))
        return card

    def use_elsewhere(self, card: AnyCard, times: int) -> bool:
        """Pay at another terminal, topping up first if need be. A locked card cannot."""
        self._witness.catch_up()
        watched = self._witness.cards.get(number_of(card))
        if watched is None or watched.locked:
            return False
        for _ in range(times):
            top_up = 20_000 if watched.balance < 2500 or self._chance.random() < 0.2 else 0
            amount = self._chance.randrange(1, 100)
            if isinstance(card, VirtualPurse):
                self._use_purse(card, top_up, amount)
            else:
                value = value_card(card)
                if top_up:
                    value.write(value.read().top_up(top_up))
                else:
                    lock = value.read().lock(OTHER_TERMINAL_ID, _WHEN)
                    value.write(lock)
                    value.write(lock.debit(amount))
                card.reset()
            watched.unbooked -= watched.look()
        watched.uses_elsewhere += times
        return True

    def _make(self, kind: str, **state: Any) -> AnyCard:
        self._made += 1
        if kind.startswith("purse"):
            state["profile"] = self._profile
        uid = b"\xc0\xde" + self._made.to_bytes(2)
        return make_card(kind, uid=uid, random=self._chance.randbytes, **state)

    @contextmanager
    def _at_terminal(self, card: VirtualPurse) -> Iterator[tuple[Purse, Issuer, bytes]]:
        purse = Purse(connect(card), self._profile)
        info = purse.select()
        purse.verify_pin(TEST_PIN)
        factors = self._profile.factors(info.serial, info.issuer)
        yield purse, Issuer(TEST_KEYS, self._profile, factors), factors
        card.reset()

    def _use_purse(self, card: VirtualPurse, top_up: int, amount: int) -> None:
        sam = Sam(connect(self._sam), self._profile)
        terminal_id = sam.open()
        with self._at_terminal(card) as (purse, issuer, factors):
            if self._profile.mutual_authentication:
                sam.authenticate(purse, factors=factors, random=self._chance.randbytes(8))
            if top_up:
                asked = purse.init_load(top_up, terminal_id)
                mac2 = issuer.grant_load(asked, amount=top_up, terminal_id=terminal_id, when=_WHEN)
                purse.load(when=_WHEN, mac2=mac2)
            elif card.memory.grey_lock and self._chance.random() < 0.7:
                _lock_and_debit(purse, sam, card.memory.serial, factors, amount)
            else:
                state = purse.init_purchase(amount, terminal_id)
                grant = sam.init_purchase(state, amount=amount, when=_WHEN, factors=factors)
                purse.purchase(terminal_seq=grant.terminal_seq, when=_WHEN, mac1=grant.mac1)


def _lock_and_debit(purse: Purse, sam: Sam, serial: bytes, factors: bytes, amount: int) -> None:
    state = purse.init_lock(OTHER_TERMINAL_ID)
    grant = sam.init_lock(state, when=_WHEN, factors=factors)
    both: dict[str, Any] = {"terminal_seq": grant.terminal_seq, "when": _WHEN}
    sam.certify_lock(
        purse.lock(terminal_random=grant.terminal_random, mac1=grant.mac1, **both).mac2
    )
    deal: dict[str, Any] = {"amount": amount, "offline_seq": state.offline_seq}
    gmac = sam.grant_debit(serial=serial, **deal).gmac
    purse.debit(terminal_id=OTHER_TERMINAL_ID, gmac=gmac, **deal, **both)
