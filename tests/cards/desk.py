"""A card and a SAM joined by the terminal's code, with no reader between."""

from contextlib import contextmanager

import pytest

from chargecard.cards.errors import StatusError
from chargecard.cards.issuer import Issuer
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.sam import Sam
from chargecard.sim.builtin import TEST_KEYS, TEST_PIN, make_card, make_sam, restore

h = bytes.fromhex
WHEN = h("20260301080000")
LATER = h("20260301093000")


class Tap:
    """A connection that records what passes."""

    def __init__(self, process):
        self.process = process
        self.sent = []
        self.answers = []
        self.harmless = []

    def __call__(self, apdu, *, harmless=False):
        self.sent.append(apdu)
        self.harmless.append(harmless)
        self.answers.append(self.process(apdu))
        return self.answers[-1]


def script(*answers):
    """A connection that gives these answers in turn, and then the last for ever."""
    queue = [h(answer) for answer in answers]
    return Tap(lambda _: queue.pop(0) if len(queue) > 1 else queue[0])


@contextmanager
def refused(status):
    with pytest.raises(StatusError) as caught:
        yield
    assert f"{caught.value.status:04X}" == f"{status:04X}"


class Desk:
    def __init__(self, kind="purse", profile=None, sam=None, **card):
        self.profile = PurseProfile(**(profile or {}))
        self.card = make_card(kind, profile=self.profile, **card)
        self.sam_chip = make_sam(profile=self.profile, **(sam or {}))
        self.to_card = Tap(lambda apdu: self.card.process(apdu))
        self.to_sam = Tap(lambda apdu: self.sam_chip.process(apdu))
        self.purse = Purse(self.to_card, self.profile)
        self.sam = Sam(self.to_sam, self.profile)
        self.tid = self.sam.open()
        self.present()

    def present(self):
        self.card.reset()
        self.info = self.purse.select()
        self.factors = self.profile.factors(self.info.serial, self.info.issuer)
        self.issuer = Issuer(TEST_KEYS, self.profile, self.factors)
        if self.profile.needs_pin:
            self.purse.verify_pin(TEST_PIN)
        if self.profile.mutual_authentication:
            self.sam.authenticate(self.purse, factors=self.factors, random=b"12345678")

    def cut_power(self):
        self.card, self.sam_chip = restore(self.card.dump()), restore(self.sam_chip.dump())
        self.sam.open()
        self.present()

    def lock_card(self):
        self.init = self.purse.init_lock(self.tid)
        self.grant = self.sam.init_lock(self.init, when=WHEN, factors=self.factors)
        self.locked = self.purse.lock(
            terminal_seq=self.grant.terminal_seq,
            terminal_random=self.grant.terminal_random,
            when=WHEN,
            mac1=self.grant.mac1,
        )

    def lock(self):
        self.lock_card()
        self.sam.certify_lock(self.locked.mac2)

    def gmac(self, amount):
        return self.sam.grant_debit(
            serial=self.info.serial, offline_seq=self.init.offline_seq, amount=amount
        ).gmac

    def debit(self, amount, gmac, **changes):
        lock = {"offline_seq": self.init.offline_seq, "terminal_seq": self.grant.terminal_seq}
        return self.purse.debit(
            amount=amount, terminal_id=self.tid, when=LATER, gmac=gmac, **lock | changes
        )

    def buy(self, amount):
        self.init = self.purse.init_purchase(amount, self.tid)
        self.grant = self.sam.init_purchase(
            self.init, amount=amount, when=WHEN, factors=self.factors
        )
        proof = self.purse.purchase(
            terminal_seq=self.grant.terminal_seq, when=WHEN, mac1=self.grant.mac1
        )
        self.sam.certify_purchase(proof.mac2)
        return proof

    def load(self, amount):
        self.purse.verify_pin(TEST_PIN)
        self.init = self.purse.init_load(amount, self.tid)
        mac2 = self.issuer.grant_load(self.init, amount=amount, terminal_id=self.tid, when=WHEN)
        return self.purse.load(when=WHEN, mac2=mac2)
