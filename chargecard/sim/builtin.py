"""Ready-made virtual cards and SAMs, under published test keys."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from decimal import Decimal
from typing import Any

from pydantic import ValidationError

from billing.money import parse_money
from billing.spelling import suggest
from chargecard.cards.apdu import Connection
from chargecard.cards.errors import CardError
from chargecard.cards.keys import KEY_NAMES, KeyName, Keys
from chargecard.cards.mifare import SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile, PurseProfile, parse_hex
from chargecard.cards.purse import Purse
from chargecard.cards.sam import Sam
from chargecard.errors import UsageError
from chargecard.mistakes import explain, first
from chargecard.sim.contract import Chip
from chargecard.sim.mifare import MifareClassic, Refused
from chargecard.sim.purse import VirtualPurse
from chargecard.sim.purse_chip import Random
from chargecard.sim.purse_memory import PurseMemory
from chargecard.sim.sam import SamMemory, VirtualSam
from chargecard.sim.ultralight import Ultralight

# Everyone knows these: never put them on a card that holds real money.
TEST_KEYS = Keys(
    {
        "purchase": b"test-purchase-01",
        "load": b"test-load-key-02",
        "unlock": b"test-unlock-k-03",
        "tac": b"test-tac-key--04",
        "authentication": b"test-mutual-k-05",
        "mifare_sector": b"test-m1-sector06",
        "mifare_mac": b"test-m1-mac-k-07",
    },
    "the test keys",
)
TEST_PIN = "123456"
TEST_ISSUER = bytes.fromhex("8600000000000001")
OTHER_TERMINAL_ID = bytes.fromhex("990000000099")

_OTHER_KEYS = Keys({name: TEST_KEYS[name][::-1] for name in KEY_NAMES})
_CARD_KEYS: tuple[KeyName, ...] = ("purchase", "load", "unlock", "tac", "authentication")
_SAM_KEYS: tuple[KeyName, ...] = ("purchase", "authentication", "mifare_sector", "mifare_mac")
_PURSE_PROFILE = PurseProfile()
_MIFARE_PROFILE = MifareProfile()

# How each kind differs from `purse`. A kind's place gives its UID, so add new ones at the end.
_KINDS: dict[str, dict[str, Any]] = {
    "purse": {},
    "purse-b": {"type_b": True, "file_15_in_fci": False, "refuses_first_proof": False},
    "purse-low": {},
    "purse-empty": {"balance": 0},
    "purse-expired": {"start": date(2010, 1, 1), "expiry": date(2019, 12, 31)},
    "purse-locked": {},
    "purse-pin": {},
    "purse-prepay": {"grey_lock": False},
    "purse-foreign": {"keys": _OTHER_KEYS},
    "purse-forged": {"keys": _OTHER_KEYS, "checks_macs": False},
    "purse-other-keys": {"keys": _OTHER_KEYS},
    "m1-blank": {},
    "m1-s70-blank": {},
    "m1-value": {},
}
_PROFILE_CHANGES: dict[str, dict[str, Any]] = {
    "purse-pin": {"needs_pin": True},
    "purse-foreign": {"application": b"\xf0FOREIGN"},
}
CARD_KINDS = tuple(_KINDS)


def connect(chip: Chip) -> Connection:
    """Reach a virtual chip with no reader between."""
    return lambda apdu, *, harmless=False: chip.process(apdu)


class DirectBlocks:
    """Reach a virtual Mifare card with no reader between."""

    def __init__(self, card: MifareClassic) -> None:
        self.authenticate = card.authenticate
        self.read_block = card.read
        self.write_block = card.write


def make_sam(
    slot: int = 1, *, keys: Keys = TEST_KEYS, random: Random = os.urandom, **state: Any
) -> VirtualSam:
    """A SAM whose terminal ID ends in `slot`. `state` sets any field of `SamMemory`."""
    with _explained("SAM"):
        state = {"terminal_id": f"1100{slot:08}", **state}
        held = {name: keys[name] for name in _SAM_KEYS if name in keys}
        return VirtualSam(SamMemory(keys=held, **state), random)


def make_card(
    kind: str, *, random: Random = os.urandom, **state: Any
) -> VirtualPurse | MifareClassic:
    """A card of one of `CARD_KINDS`, with 200.00 yuan unless its kind says otherwise.

    Every kind takes `uid`. `m1-value` also takes `serial`, `balance`, `profile` and `keys` (the
    master keys), and a purse those and any other field of `PurseMemory`. Bytes may be given as
    hex. `balance` is in the card's unit; `yuan="12.50"` may stand in its place. The serial follows
    the UID unless it is given.
    """
    if kind not in _KINDS:
        raise UsageError(f"there is no card {kind!r}; {suggest(kind, CARD_KINDS)}")
    with _explained(f"card {kind}"):
        if not isinstance(state.get("profile", {}), Mapping | PurseProfile | MifareProfile):
            raise ValueError("profile: it is a table of settings; give it through the HTTP API")
        state = {**_KINDS[kind], **_in_units(kind, state)}
        uid = _hex_field(state, "uid", bytes([0xC0, 0xDE, 0xCA, CARD_KINDS.index(kind) + 1]))
        digits = f"{int.from_bytes(uid) % 10**16:016}"
        if kind.startswith("purse"):
            return _purse(kind, uid, random, **{"serial": "8600" + digits, **state})
        card = MifareClassic(uid, "S70" if kind == "m1-s70-blank" else "S50")
        if kind == "m1-value":
            _issue(card, state, default_serial=digits)
        # A blank card is as blank under any profile and any keys.
        if unknown := state.keys() - {"profile", "keys"}:
            known = ("uid", "serial", "balance", "yuan") if kind == "m1-value" else ("uid",)
            raise ValueError(f"it has no {min(unknown)}; {suggest(min(unknown), known)}")
        return card


def make_tag(**state: Any) -> Ultralight:
    """The `ntag`, which is good for its UID alone, and takes no other field."""
    with _explained("card ntag"):
        tag = Ultralight(_hex_field(state, "uid", "04C0DECA000001"))
        if state:
            raise ValueError(f"it has no {', '.join(sorted(state))}")
        return tag


def restore(
    dump: Mapping[str, Any], *, random: Random = os.urandom
) -> VirtualPurse | VirtualSam | MifareClassic | Ultralight:
    """The chip that `dump` came from, as after a power cut."""
    with _explained("saved chip"):
        match dump:
            case {"kind": "purse"}:
                return VirtualPurse(PurseMemory.model_validate(dump), random)
            case {"kind": "sam"}:
                return VirtualSam(SamMemory.model_validate(dump), random)
            case {"kind": "mifare", "uid": str(), "model": str(), "blocks": list()}:
                return MifareClassic.restore(dump)
            case {"kind": "ultralight", "uid": str(uid), "pages": list(pages)}:
                tag = Ultralight(bytes.fromhex(uid))
                if [len(page) for page in pages] != [8] * len(tag.pages):
                    raise ValueError("a tag has 16 pages of 4 bytes")
                tag.pages = [bytes.fromhex(page) for page in pages]
                return tag
        raise ValueError("it is not the dump of a purse, a SAM or a Mifare card")


def _in_units(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """The state with any `yuan` turned into `balance`."""
    if "yuan" not in state:
        if "." in str(balance := state.get("balance", "")):
            cures = f'for yuan, write yuan="{balance}"; for fen, give an int'
            raise ValueError(f"balance counts whole fen; {cures}")
        return state
    if "balance" in state:
        raise ValueError("give yuan or balance, not both")
    profile = state.get("profile", _PURSE_PROFILE) if kind.startswith("purse") else _PURSE_PROFILE
    yuan, unit = parse_money(state.pop("yuan")), PurseProfile.model_validate(profile).unit
    if yuan % unit:
        raise ValueError(f"this card counts in steps of {unit} yuan; round {yuan}")
    return {**state, "balance": int(yuan / unit)}


def _hex_field(state: dict[str, Any], name: str, default: bytes | str) -> bytes:
    try:
        return parse_hex(state.pop(name, default))
    except ValueError:
        raise ValueError(f"{name}: write whole bytes of hex, such as 0A00B001") from None


def _purse(
    kind: str,
    uid: bytes,
    random: Random,
    *,
    keys: Keys = TEST_KEYS,
    profile: PurseProfile | Mapping[str, Any] = _PURSE_PROFILE,
    **state: Any,
) -> VirtualPurse:
    profile = PurseProfile.model_validate(profile).model_copy(update=_PROFILE_CHANGES.get(kind))
    yuan = Decimal(5 if kind == "purse-low" else 200)
    state = {"issuer": TEST_ISSUER, "pin": TEST_PIN, "balance": int(yuan / profile.unit), **state}
    memory = PurseMemory(uid=uid, profile=profile, keys={}, **state)
    if memory.balance > profile.balance_mask:
        raise ValueError("the balance does not fit the profile's balance_mask")
    factors = profile.factors(memory.serial, memory.issuer)
    for name in _CARD_KEYS:
        if name in keys:
            memory.keys[name] = profile.suite.diversify(keys[name], factors)
    card = VirtualPurse(memory, random)
    if kind == "purse-locked":
        _lock_elsewhere(card, keys, random)
    return card


def _lock_elsewhere(card: VirtualPurse, keys: Keys, random: Random) -> None:
    profile, when = card.memory.profile, bytes.fromhex("20240501083000")
    other = make_sam(
        keys=keys,
        random=random,
        terminal_id=OTHER_TERMINAL_ID,
        profile=profile,
        key_version=card.memory.key_version,
    )
    purse, sam = Purse(connect(card), profile), Sam(connect(other), profile)
    terminal_id, info = sam.open(), purse.select()
    factors = profile.factors(info.serial, info.issuer)
    if profile.needs_pin:
        purse.verify_pin(card.memory.pin)
    if profile.mutual_authentication:
        sam.authenticate(purse, factors=factors, random=random(8))
    grant = sam.init_lock(purse.init_lock(terminal_id), when=when, factors=factors)
    purse.lock(
        terminal_seq=grant.terminal_seq,
        terminal_random=grant.terminal_random,
        when=when,
        mac1=grant.mac1,
    )
    card.reset()


def _issue(card: MifareClassic, state: dict[str, Any], default_serial: str) -> None:
    """Takes from `state` what it uses."""
    profile = MifareProfile.model_validate(state.pop("profile", _MIFARE_PROFILE))
    keys = SoftwareKeys(state.pop("keys", TEST_KEYS), profile)
    serial, balance = _hex_field(state, "serial", default_serial), state.pop("balance", 20000)
    if not isinstance(balance, int):
        raise ValueError("the balance is a whole number of 0.01 yuan")
    ValueCard(DirectBlocks(card), card.uid, keys, profile).issue(
        serial, balance, refused=Refused, find_again=lambda: card.uid
    )
    card.reset()


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        models = (PurseMemory, SamMemory, PurseProfile, MifareProfile)
        model = next((each for each in models if each.__name__ == error.title), None)
        raise UsageError(f"{what}: {explain(first(error.errors()), model)}") from None
    except (ValueError, TypeError, CardError) as error:
        raise UsageError(f"{what}: {error}") from None
