"""Published transactions and MACs, several from real cards."""

import json

import pytest

from chargecard.cards.apdu import parse_command
from chargecard.cards.crypto import SUITES, pad
from chargecard.cards.issuer import Issuer
from chargecard.cards.keys import Keys
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.sam import Sam
from chargecard.sim.builtin import TEST_PIN, connect, make_card, make_sam
from tests.cards.desk import Tap, h

DES, SM4 = SUITES["3des"], SUITES["sm4"]
PRIMITIVES = {
    "tac_key_fold": lambda v: {"key": DES.tac_key(v["tac_key"])},
    "diversify_3des": lambda v: {"key": DES.diversify(v["master_key"], v["factor"])},
    "secure_messaging_encrypt": lambda v: {"cipher": DES.encrypt_message(v["key"], v["plain"])},
    "mac_3des": lambda v: {"mac": DES.mac(v["key"], v["data"], v["iv"][:4])},
    "mac_des": lambda v: {"mac": DES.mac(v["key"], v["data"], v["iv"])},
    "external_auth": lambda v: {"cryptogram": DES.cryptogram(v["key"], v["challenge"])},
    "internal_auth": lambda v: {"cryptogram": DES.cryptogram(v["key"], v["data"])},
    "mac_sm4": lambda v: {"last_block": SM4.last_block(v["key"], pad(v["data"], 16), v["iv"])},
}


class Replay:
    """A virtual card in the state of the vector's own."""

    def __init__(self, vector, given):
        self.log = [(h(sent), h(answer)) for sent, answer in vector.get("apdus", [])]
        kind = vector["kind"]
        # What a log shows but the inputs leave out: key index, balance, key version, algorithm.
        index, card = 1, {"balance": 0 if kind == "load" else 0x10000}
        if self.log:
            (sent, answer), at = self.log[0], 6 if kind == "load" else 9
            index = sent[5]
            card = {
                "balance": int.from_bytes(answer[:4]),
                "key_version": answer[at],
                "algorithm": answer[at + 1],
            }
        self.profile = PurseProfile(
            account="deposit" if given["type"] == b"\x01" else "purse",
            key_index=index,
            load_key_index=index,
            diversification=[],
        )
        self.keys = Keys({kind: given[f"{kind}_key"], "tac": given.get("tac_key", bytes(16))})
        self.card = make_card(
            "purse",
            profile=self.profile,
            keys=self.keys,
            random=lambda _: given["card_random"],
            **card,
        )
        direct = Purse(connect(self.card), self.profile)
        direct.select()
        direct.verify_pin(TEST_PIN)
        self.tap = Tap(self.card.process)
        self.purse = Purse(self.tap, self.profile)
        self.issuer = Issuer(self.keys, self.profile, b"")

    def check_log(self):
        assert len(self.tap.sent) >= len(self.log)
        for (sent, answer), ours, virtual in zip(
            self.log, self.tap.sent, self.tap.answers, strict=False
        ):
            assert ours[:4] == sent[:4]
            assert parse_command(ours).data == parse_command(sent).data
            assert virtual == answer


def load(vector, given):
    replay = Replay(vector, given)
    amount, tid = int.from_bytes(given["amount"]), given["terminal_id"]
    init = replay.purse.init_load(amount, tid)
    seed = given["card_random"] + given["online_seq"] + h("8000")
    got = {"session_key": DES.session_key(given["load_key"], seed), "mac1": init.mac1}
    if when := given.get("datetime"):
        deal = {"amount": amount, "terminal_id": tid, "when": when}
        got["mac2"] = replay.issuer.grant_load(init, **deal)
        got["tac"] = replay.purse.load(when=when, mac2=got["mac2"])
        assert got["tac"] == replay.issuer.load_tac(balance_after=amount, online_seq=0, **deal)
        assert replay.purse.balance() == amount
        assert [entry.amount for entry in replay.purse.log()] == [amount]
    replay.check_log()
    return got


def purchase(vector, given):
    replay = Replay(vector, given)
    amount, seq = int.from_bytes(given["amount"]), int.from_bytes(given["terminal_seq"])
    chip = make_sam(
        keys=replay.keys,
        profile=replay.profile,
        terminal_id=given["terminal_id"],
        terminal_seq=seq,
        key_version=replay.card.memory.key_version,
    )
    sam, when = Sam(connect(chip), replay.profile), given["datetime"]
    tid = sam.open()
    init = replay.purse.init_purchase(amount, tid)
    grant = sam.init_purchase(init, amount=amount, when=when, factors=b"")
    proof = replay.purse.purchase(terminal_seq=grant.terminal_seq, when=when, mac1=grant.mac1)
    sam.certify_purchase(proof.mac2)
    replay.check_log()
    assert proof.tac == replay.issuer.purchase_tac(
        amount=amount, terminal_id=tid, terminal_seq=seq, when=when
    )
    seed = given["card_random"] + given["offline_seq"] + given["terminal_seq"][2:]
    key = DES.session_key(given["purchase_key"], seed)
    return {"session_key": key, "mac1": grant.mac1, "mac2": proof.mac2, "tac": proof.tac}


@pytest.fixture
def vectors(shared):
    return json.loads((shared / "vectors" / "pboc.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("kind", ["load", "purchase", *PRIMITIVES])
def test_published_values_are_reproduced(vectors, kind):
    chosen = [vector for vector in vectors if vector["kind"] == kind]
    assert chosen
    for vector in chosen:
        given = {name: h(value) for name, value in vector["inputs"].items()}
        if kind in PRIMITIVES:
            got = PRIMITIVES[kind](given)
        else:
            got = {"load": load, "purchase": purchase}[kind](vector, given)
        expected = vector["expected"]
        assert {name: got[name].hex().upper() for name in expected} == expected, vector["id"]


def test_no_kind_of_vector_is_left_out(vectors):
    assert {vector["kind"] for vector in vectors} == {"load", "purchase", *PRIMITIVES}


def test_the_virtual_card_authenticates_as_the_published_ones_do(vectors):
    chosen = [vector for vector in vectors if vector["kind"].endswith("_auth")]
    assert chosen
    for vector in chosen:
        given = {name: h(value) for name, value in vector["inputs"].items()}
        profile = PurseProfile(diversification=[])
        keys = Keys({"authentication": (given["key"] * 2)[:16]})
        card = make_card(
            "purse", profile=profile, keys=keys, random=lambda _, v=given: v["challenge"]
        )
        purse, cryptogram = Purse(connect(card), profile), h(vector["expected"]["cryptogram"])
        purse.select()
        if "data" in given:
            assert purse.internal_authenticate(given["data"]) == cryptogram
        else:
            assert purse.challenge() == given["challenge"]
            purse.external_authenticate(cryptogram)


def test_sm4_matches_its_standards_example():
    key = h("0123456789ABCDEFFEDCBA9876543210")
    assert SM4.encrypt(key, key) == h("681EDF34D206965E86B3E94F536E4246")
    # The example's second half is the complement of its first, as in a diversification.
    assert SM4.diversify(key, key[:8]) == SM4.session_key(key, key[:8]) == SM4.encrypt(key, key)


def test_the_first_factor_is_applied_last():
    key, serial, region = bytes(range(16)), b"serial00", b"region00"
    assert DES.diversify(key, serial + region) == DES.diversify(DES.diversify(key, region), serial)
