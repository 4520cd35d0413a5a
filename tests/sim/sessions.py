"""The card's and the SAM's side of a charge, through any reader."""

from functools import partial
from types import SimpleNamespace

from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.sam import Sam

WHEN = bytes.fromhex("20260105100000")


def lock(reader):
    """Lock the card on the reader. Returns `purse`, and `debit(amount)`, which settles it."""
    profile = PurseProfile()
    purse, sam = Purse(reader.card_apdu, profile), Sam(partial(reader.sam_apdu, 1), profile)
    reader.sam_power_on(1)
    terminal_id = sam.open()
    assert reader.find_card(1000)
    info = purse.select()
    card = purse.init_lock(terminal_id)
    grant = sam.init_lock(card, when=WHEN, factors=profile.factors(info.serial, info.issuer))
    common = {"terminal_seq": grant.terminal_seq, "when": WHEN}
    locked = purse.lock(terminal_random=grant.terminal_random, mac1=grant.mac1, **common)
    sam.certify_lock(locked.mac2)
    gmacs = {}

    def debit(amount):
        what = {"offline_seq": card.offline_seq, "amount": amount}
        if amount not in gmacs:
            gmacs[amount] = sam.grant_debit(serial=info.serial, **what).gmac
        return purse.debit(terminal_id=terminal_id, gmac=gmacs[amount], **what, **common)

    return SimpleNamespace(purse=purse, debit=debit)
