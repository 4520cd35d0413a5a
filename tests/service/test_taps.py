"""The pure parts: what a tap means, and the tables of moves."""

import itertools
import math

import pytest

from billing.session import Scheme, Session, State
from chargecard.service.evidence import LockEvidence
from chargecard.service.refusals import Refusal
from chargecard.service.stays import MOVES, Move, Stay
from chargecard.service.taps import Past, Place, Refuse, ShowReceipt, Start, Tap, meaning_of
from chargecard.settings import PileSettings

CHOOSE, NOT_PLUGGED = Refuse(Refusal.CHOOSE_CONNECTOR), Refuse(Refusal.NOT_PLUGGED)
PLACES = {
    "empty": {},
    "waiting": {"stay": Stay.WAITING},
    "tired": {"stay": Stay.WAITING, "waits": False},
    "mine": {"stay": Stay.FINISHED, "last_card": "A"},
    "theirs": {"stay": Stay.FINISHED, "last_card": "B"},
    "unheard": {"stay": Stay.UNHEARD, "last_card": "B"},
}


def meaning(kinds, pairing, **tap):
    places = [Place(n, car=7, arrived_s=n, **PLACES[kind]) for n, kind in enumerate(kinds, 1)]
    pile = PileSettings(connectors=len(places), pairing=pairing)
    return meaning_of(Tap("A", now_s=100, **tap), places, pile)


@pytest.mark.parametrize(
    ("kinds", "first", "strict"),
    [
        ("empty", Start(1, any_connector=True), Start(1, any_connector=True)),
        ("waiting", Start(1, 7), Start(1, 7)),
        ("tired", NOT_PLUGGED, NOT_PLUGGED),
        ("mine", Start(1, 7), Start(1, 7)),
        ("theirs", Start(1, 7), CHOOSE),
        ("unheard", Start(1, any_connector=True), CHOOSE),
        ("empty empty", Start(1, any_connector=True), CHOOSE),
        ("empty waiting", Start(2, 7), Start(2, 7)),
        ("theirs waiting", Start(2, 7), Start(2, 7)),
        ("waiting waiting", Start(1, 7), CHOOSE),
        ("tired waiting", Start(2, 7), CHOOSE),
        ("mine waiting", Start(2, 7), CHOOSE),
        ("empty mine", Start(2, 7), Start(2, 7)),
        ("theirs theirs", CHOOSE, CHOOSE),
        ("tired theirs", CHOOSE, CHOOSE),
    ],
)
def test_which_connector(kinds, first, strict):
    assert (meaning(kinds.split(), "first"), meaning(kinds.split(), "strict")) == (first, strict)


def test_whatever_the_connectors_show_a_driver_who_leaves_gets_no_car_to_come():
    due, paid = Past("S1", 1, receipt_due=True), Past("S1", 1, closed_s=90, left_s=-math.inf)
    worlds = itertools.product(PLACES, PLACES, ["first", "strict"], [None, 1, 2])
    for *kinds, pairing, selected in worlds:
        assert meaning(kinds, pairing, past=due, selected=selected) == ShowReceipt("S1")
        found = meaning(kinds, pairing, past=paid, selected=selected)
        assert not isinstance(found, Start) or found.car is not None


@pytest.mark.parametrize("pairing", ["first", "strict"])
def test_an_extra_tap_does_not_go_back_to_the_connector_of_an_earlier_session(pairing):
    paid = Past("S2", 1, closed_s=90, left_s=95)
    assert meaning(["empty", "mine"], pairing, past=paid) == ShowReceipt("S2")


def test_a_car_can_neither_come_nor_go_while_a_session_may_deliver():
    for stay in Stay:
        assert stay.is_charging == MOVES[stay].keys().isdisjoint({Move.NEXT_CAR, Move.UNPLUG})
        assert Move.AUTHORISE not in MOVES[stay] or stay.is_plugged


def test_evidence_keeps_its_released_form():
    stored = {"terminal_id": "000000000001", "when": "20260105100000", "factors": "00AB"}
    stored |= {"offline_seq": 0, "terminal_seq": 0, "gmac": "0A0B0C0D", "slot": 1}
    stored |= {"debits_sent": 1, "taken_elsewhere": 0}
    session = Session("S", "P", 1, "C", Scheme.GREY_LOCK, State.SETTLING, 0, "", 1, evidence=stored)
    lock = LockEvidence.of(session)
    assert (lock.gmac, lock.mac2, lock.stored()) == (b"\x0a\x0b\x0c\x0d", b"", stored)


def test_an_extra_tap_with_two_cards_that_have_both_just_paid_starts_nothing():
    here, gone = Past("S1", 1, closed_s=80), Past("S2", 2, closed_s=90, left_s=95)
    one_card = Refuse(Refusal.ONE_CARD)
    assert meaning(["mine", "empty"], "first", past=here, company=(gone,)) == one_card
    assert meaning(["theirs", "empty"], "first", past=gone, company=(here,)) == ShowReceipt("S2")
