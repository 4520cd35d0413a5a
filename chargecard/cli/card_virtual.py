"""`chargecard card issue --state`: a virtual card, in the emulator's state file."""

import hashlib
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from billing.adjustment import Means
from chargecard.cards.keys import Keys
from chargecard.errors import UsageError
from chargecard.issuing.desk import Receipt
from chargecard.issuing.journal import Journal, to_units
from chargecard.issuing.virtual import issue_virtual
from chargecard.settings import CardSettings
from chargecard.sim import builtin, state
from chargecard.sim.purse import VirtualPurse


def prepare_card(
    cards: CardSettings,
    path: Path,
    name: str,
    mifare: bool,
    balance: Decimal,
    serial: bytes | None,
    key_file: Path | None,
    pin: str | None,
    means: Means = Means.CASH,
) -> Callable[[Journal], Receipt]:
    """Check everything and make the card. Calling the result records it and writes the file."""
    try:
        TypeAdapter(state.CardName).validate_python(name)
    except ValidationError:
        raise UsageError("--name: use 1 to 64 letters, digits, dots and dashes") from None
    keys = Keys.load(key_file) if key_file else builtin.TEST_KEYS
    profile = cards.mifare if mifare else cards.purse
    given: dict[str, Any] = {
        key: value for key, value in {"serial": serial, "pin": pin}.items() if value
    }
    card = builtin.make_card(
        "m1-value" if mifare else "purse",
        uid=hashlib.sha256(name.encode()).digest()[:4],
        balance=to_units(balance, profile.unit),
        keys=keys,
        profile=profile,
        **given,
    )
    saved = state.load(path)
    if saved is None:  # the emulator's own SAM would not know other keys or another profile
        sam = builtin.make_sam(keys=keys, profile=cards.purse)
        saved = state.State(format=1, cards={}, sams={1: sam.dump()})
    if name not in saved.cards and len(saved.cards) >= state.MAX_CARDS:
        raise UsageError(f"{path} has {state.MAX_CARDS} cards already; name a new file")
    after = saved.model_dump() | {"cards": saved.cards | {name: card.dump()}}
    number = card.number if isinstance(card, VirtualPurse) else card.uid.hex().upper()
    exists = name in saved.cards
    return lambda journal: issue_virtual(
        journal,
        number,
        balance,
        profile.unit,
        exists=exists,
        save=lambda: state.save(path, after),
        means=means,
    )
