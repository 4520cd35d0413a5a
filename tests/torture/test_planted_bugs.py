"""The auditor must catch each of these. The product holds none of them."""

from contextlib import suppress
from decimal import Decimal

from chargecard.cards.apdu import Op
from chargecard.cards.errors import StatusError
from chargecard.cards.sam import Sam
from chargecard.rig.torture import runs
from chargecard.service import charging
from chargecard.service.store import SessionStore


def first_violation():
    for trial in enumerate(runs.random_days("dcp", 1, 1000)):
        if failures := runs.run([trial]).failures:
            return failures[0].violation
    return "none"


def test_a_blind_resend_of_a_debit(monkeypatch):
    monkeypatch.setattr(Op.DEBIT, "harmless", True)
    assert "again, blindly" in first_violation()


def test_an_intent_stored_after_the_command(monkeypatch):
    monkeypatch.setattr(SessionStore, "begin", SessionStore.stage)
    assert "changed with no stored intent" in first_violation()


def test_a_skipped_mac2_check(monkeypatch):
    monkeypatch.setattr(Sam, "certify_lock", lambda sam, mac2: None)
    assert "no confirmed lock" in first_violation()


def test_a_mac2_check_whose_verdict_is_ignored(monkeypatch):
    certify = Sam.certify_lock

    def ignoring(sam, mac2):
        with suppress(StatusError):
            certify(sam, mac2)

    monkeypatch.setattr(Sam, "certify_lock", ignoring)
    assert "no confirmed lock" in first_violation()


def test_one_fen_too_much_prints_the_seed_the_replay_and_the_frames(monkeypatch, cli):
    capped = charging._capped
    monkeypatch.setattr(charging, "_capped", lambda *both: capped(*both) + Decimal("0.01"))
    outcome = cli("rig", "torture", "--seed", 5, "--sessions", 10)
    replay = outcome.err.partition("replay one with: chargecard ")[2].split()
    assert (outcome.status, replay[:4]) == (1, ["rig", "torture", "--seed", "5"])
    assert " tx  02 " in outcome.out and " rx  02 " in outcome.out
    assert cli(*replay).out == outcome.out
