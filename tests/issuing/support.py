"""A card desk on an emulated reader, under a simulated clock."""

import json
import os
import tomllib
from decimal import Decimal

from billing.ledger.verify import verify
from billing.movement import Action
from billing.tariff import parse_tariff
from chargecard.cards.keys import KEY_NAMES
from chargecard.cards.mifare import SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile, PurseProfile
from chargecard.issuing.desk import Desk, Request, default_terminal_id
from chargecard.issuing.journal import Journal
from chargecard.issuing.tacs import expected_tacs
from chargecard.rig.simulated import FLAT_TARIFF
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_KEYS, TEST_PIN, DirectBlocks, restore
from chargecard.sim.mifare import MifareClassic

TARIFF = parse_tariff(tomllib.loads(FLAT_TARIFF))
KEY_FILE = "".join(f'{name} = "{TEST_KEYS[name].hex()}"\n' for name in KEY_NAMES)


class Counter:
    """Each call of `run` is one run of the tool: it remembers nothing but the ledger."""

    def __init__(self, ledger, driver="dcp", clock=None, random=os.urandom, fleet=None, **profile):
        self.ledger = ledger
        self.bench = Bench(driver, clock=clock)
        self.bay, self.faults = self.bench.bay, self.bench.faults
        self.profile = PurseProfile(**profile)
        self.journal = Journal(ledger, TARIFF, self.bench.clock, random, fleet)

    def run(self, card, action, amount=None, *, keys=TEST_KEYS, pin=TEST_PIN, **more):
        self.bay.present(card)
        self.bench.clock.sleep(5)
        terminal_id = default_terminal_id(self.ledger.pile)
        with self.bench.open() as reader:
            profiles = (self.profile, MifareProfile())
            desk = Desk(reader, self.journal, keys, *profiles, terminal_id, lambda: pin)
            receipt = desk.serve(Request(Action(action), amount and Decimal(amount), **more))
        self.journal.shown(receipt.movement)
        return receipt

    def movements(self, state=None):
        with self.ledger.database.read() as connection:
            rows = connection.exec_driver_sql(
                "SELECT body FROM entries WHERE kind = 'movement' ORDER BY seq"
            )
            stored = [json.loads(body) for (body,) in rows]
        return [each for each in stored if state in (None, each["state"])]

    def audit(self):
        report = verify(self.ledger.database, expected_tac=expected_tacs(TEST_KEYS, self.profile))
        assert report.problems.first == []
        return report


def contents(card):
    """The balance in yuan and whether it is locked, read from the card's own memory."""
    held = card
    if isinstance(card, MifareClassic):
        profile, blocks = MifareProfile(), DirectBlocks(copy_of(card))
        held = ValueCard(blocks, card.uid, SoftwareKeys(TEST_KEYS, profile), profile).read()
    return f"{Decimal(held.balance).scaleb(-2)}", held.locked


def copy_of(card):
    return restore(card.dump())
