"""The issuer's side of a purse, in software: loads, online unlocks, and every kind of TAC.

Counters are always given as INITIALIZE and the SAM returned them, and balances as the card sent
them, before the profile's mask.
"""

import hmac

from chargecard.cards import fields
from chargecard.cards.errors import NotGenuine
from chargecard.cards.keys import KeyName, Keys
from chargecard.cards.profile import PurseProfile
from chargecard.cards.results import Initialized, LoadInitialized, UnlockInitialized


def check_mac(name: str, received: bytes, expected: bytes) -> None:
    """Raise `NotGenuine` unless the MAC or TAC called `name` is as expected."""
    if not hmac.compare_digest(received, expected):
        raise NotGenuine(f"the card's {name} is wrong: it is forged, or has other keys than these")


class Issuer:
    """The keys of one card, whose `factors` come from `PurseProfile.factors`."""

    def __init__(self, keys: Keys, profile: PurseProfile, factors: bytes) -> None:
        self._keys = keys
        self._profile = profile
        self._suite = profile.suite
        self._factors = factors
        self._card_keys: dict[KeyName, bytes] = {}

    def card_key(self, name: KeyName) -> bytes:
        if name not in self._card_keys:
            self._card_keys[name] = self._suite.diversify(self._keys[name], self._factors)
        return self._card_keys[name]

    def grant_load(
        self, card: LoadInitialized, *, amount: int, terminal_id: bytes, when: bytes
    ) -> bytes:
        """Check the card's MAC1, and return MAC2 for `Purse.load`."""
        key = self._online_key("load", card.random, card.online_seq)
        deal = _deal(amount, self._profile.load_type, terminal_id)
        check_mac("MAC1", card.mac1, self._suite.mac(key, fields.money(card.raw_balance) + deal))
        return self._suite.mac(key, deal + fields.time(when))

    def grant_purchase(
        self, card: Initialized, *, amount: int, terminal_id: bytes, terminal_seq: int, when: bytes
    ) -> bytes:
        """MAC1 for `Purse.purchase`, as a SAM would give it."""
        counters = fields.counter(card.offline_seq, 2) + fields.counter(terminal_seq, 4)[2:]
        key = self._suite.session_key(self.card_key("purchase"), card.random + counters)
        deal = _deal(amount, self._profile.purchase_type, terminal_id)
        return self._suite.mac(key, deal + fields.time(when))

    def grant_unlock(
        self, card: UnlockInitialized, *, amount: int, terminal_id: bytes, when: bytes
    ) -> bytes:
        """Check the card's MAC1, and return MAC2 for `Purse.unlock`."""
        key = self._online_key("unlock", card.random, card.online_seq)
        kind = self._profile.unlock_type
        state = fields.money(card.raw_balance) + fields.counter(card.offline_seq, 2)
        expected = self._suite.mac(key, state + bytes([kind]) + fields.terminal(terminal_id))
        check_mac("MAC1", card.mac1, expected)
        return self._suite.mac(key, _deal(amount, kind, terminal_id) + fields.time(when))

    def unlock_mac3(
        self, card: UnlockInitialized, *, amount: int, terminal_id: bytes, when: bytes
    ) -> bytes:
        """What `Purse.unlock` should return."""
        key = self._online_key("unlock", card.random, card.online_seq)
        state = fields.money(card.raw_balance - amount) + fields.counter(card.online_seq, 2)
        deal = _deal(amount, self._profile.unlock_type, terminal_id)
        return self._suite.mac(key, state + deal + fields.time(when))

    def load_tac(
        self, *, balance_after: int, online_seq: int, amount: int, terminal_id: bytes, when: bytes
    ) -> bytes:
        state = fields.money(balance_after) + fields.counter(online_seq, 2)
        return self._tac(state + _deal(amount, self._profile.load_type, terminal_id), when)

    def purchase_tac(
        self, *, amount: int, terminal_id: bytes, terminal_seq: int, when: bytes
    ) -> bytes:
        deal = _deal(amount, self._profile.purchase_type, terminal_id)
        return self._tac(deal + fields.counter(terminal_seq, 4), when)

    def gtac(self, *, terminal_id: bytes, terminal_seq: int, when: bytes) -> bytes:
        lock = bytes([self._profile.lock_type]) + fields.terminal(terminal_id)
        return self._tac(lock + fields.counter(terminal_seq, 4), when)

    def debit_tac(
        self, *, amount: int, terminal_id: bytes, terminal_seq: int, when: bytes
    ) -> bytes:
        """The arguments are those of `Purse.debit`: the lock's counter, and the debit's time."""
        deal = _deal(amount, self._profile.debit_type, terminal_id)
        return self._tac(deal + fields.counter(terminal_seq, 4, plus=1), when)

    def _online_key(self, name: KeyName, random: bytes, online_seq: int) -> bytes:
        seed = random + fields.counter(online_seq, 2) + b"\x80\x00"
        return self._suite.session_key(self.card_key(name), seed)

    def _tac(self, data: bytes, when: bytes) -> bytes:
        return self._suite.mac(self._suite.tac_key(self.card_key("tac")), data + fields.time(when))


def _deal(amount: int, kind: int, terminal_id: bytes) -> bytes:
    return fields.money(amount) + bytes([kind]) + fields.terminal(terminal_id)
