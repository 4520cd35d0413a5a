import pytest

from billing.card_ids import reversed_id
from chargecard.sim.builtin import make_card
from tests.doctor.support import (
    at_stopped,
    bench_of,
    by_port,
    by_settings,
    codes,
    failures,
    settings_in,
    values,
)
from tests.service.support import Site, number

pytestmark = pytest.mark.sampled


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


def on_reader(site, card):
    site.bay.present(card)
    return at_stopped(site)


@pytest.mark.parametrize(
    ("kind", "code"),
    [
        ("purse", "card_owes_nothing"),
        ("purse-expired", "card_expired"),
        ("purse-empty", "card_low_balance"),
        ("purse-prepay", "card_no_grey_lock"),
        ("purse-foreign", "card_not_allowed"),
        ("purse-locked", "card_locked"),
        ("m1-blank", "card_not_allowed"),
    ],
)
def test_what_is_wrong_with_the_card_on_the_reader(site, kind, code):
    report = on_reader(site, make_card(kind))
    assert code in codes(report)
    assert failures(report) == []


def test_the_card_alone_tells_who_locked_it():
    bench = bench_of()
    bench.bay.present(make_card("purse-locked"))
    assert values(by_port(bench), "card_locked") == {
        "terminal": "990000000099",
        "time": "2024-05-01 08:30:00",
    }


@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_what_a_locked_card_owes_by_card_by_number_and_by_uid(site, kind):
    site.start(card := make_card(kind))
    site.stop(5000, after_s=600)
    site.run(1)
    for asked in (number(card), card.uid.hex().upper()):
        assert values(at_stopped(site, card=asked), "card_owes")["amount"] == "5.00"
    report = on_reader(site, card)
    assert values(report, "card_owes")["amount"] == "5.00"
    assert "card_locked" not in codes(report)


def test_a_card_that_only_the_desk_can_release(site):
    site.start(card := make_card("purse"))
    site.fault("sam_loses_lock", "E044")
    site.stop(7000, after_s=600)
    site.run(1)
    report = at_stopped(site, card=number(card))
    assert values(report, "card_needs_unlock")["amount"] == "7.00"
    assert values(report, "ledger_needs_unlock") == {"count": 1}


def test_a_card_pulled_during_its_debit(site):
    site.start(card := make_card("purse"))
    site.stop(5000, after_s=600)
    site.fault("pull_after", "E07E")
    site.tap(card)
    assert values(at_stopped(site, card=number(card)), "card_debit_torn")["amount"] == "5.00"


def test_a_refusal_is_explained_until_the_card_charges_again(site):
    site.plug()
    site.tap(forged := make_card("purse-other-keys"))
    (refusal,) = [f for f in at_stopped(site, card=number(forged)).findings if "refus" in f.code]
    assert refusal.view("en")["cause"] == site.of_type("card_refused")[0]["message"]
    assert refusal.view("zh")["cause"] == site.of_type("card_refused")[0]["message_zh"]

    site.fault("no_status_word", target="card", times=5)
    site.tap(card := make_card("purse"), hold_s=3)
    assert values(on_reader(site, card), "card_refused")["reason"] == "card_error"
    site.lift()
    site.charge(card)
    assert "card_refused" not in codes(at_stopped(site, card=number(card)))


def test_a_purse_that_is_blocked_by_its_uid(site):
    card = make_card("purse")
    site.put_on_list("blocked", card.uid.hex().upper())
    site.tap(card)
    report = at_stopped(site, card=number(card))
    assert {"card_on_blocked", "card_refused"} <= set(codes(report))


def test_a_place_on_the_allowed_list_that_has_ended(site):
    site.put_on_list("allowed", "0A00B001", expires_ms=1_700_000_000_000)
    assert "card_listing_ended" in codes(at_stopped(site, card="0A00B001"))


@pytest.mark.parametrize("uid", ["A1B2C3D4", "A1B2C3D4E5F607"])
def test_field_case_5_a_reversed_uid_on_a_list_is_pointed_out(site, uid):
    site.put_on_list("allowed", reversed_id(uid))
    site.plug()
    site.tap(card := make_card("m1-blank", uid=uid))
    assert site.states() == []
    for report in (at_stopped(site, card=uid), on_reader(site, card)):
        assert values(report, "card_reversed") == {"list": "allowed", "listed": reversed_id(uid)}
        assert "card_on_allowed" not in codes(report)
    assert values(at_stopped(site, card=reversed_id(uid)), "card_seen_reversed") == {"card": uid}


def test_field_case_5_uids_that_share_a_prefix_are_told_apart(site):
    site.put_on_list("blocked", "A1B2C3D4E5F607")
    site.tap(make_card("m1-blank", uid="A1B2C3D4E5F607"))
    for other in ("A1B2C3D4", "A1B2C3D4E5F607080910"):
        told = [code for code in codes(at_stopped(site, card=other)) if code.startswith("card")]
        assert told == ["card_asked", "card_no_sessions"]


CARDS = {
    "purse": ("0A00B002", "86001234000000000042", "1234000000000042"),
    "m1-value": ("0A00B002", "6600000000001234"),
}


@pytest.mark.parametrize(("kind", "listed"), [(k, name) for k in CARDS for name in CARDS[k]])
def test_a_card_is_one_card_under_each_of_its_numbers(site, kind, listed):
    uid, serial, *_ = CARDS[kind]
    paid = site.charge(card := make_card(kind, uid=uid, serial=serial))
    site.put_on_list("blocked", listed)
    assert "card_on_blocked" in codes(on_reader(site, card))
    site.lift()
    for asked in (serial, serial[-16:], uid):
        assert {"card_on_blocked", "card_owes_nothing"} <= set(codes(at_stopped(site, card=asked)))
        assert site.get("sessions", card=asked)["sessions"] == [paid]


@pytest.mark.parametrize(
    ("kind", "uid", "listed", "accept", "blocked"),
    [
        *((kind, "0A00B002", name, None, True) for kind in CARDS for name in CARDS[kind]),
        ("purse", "08A1B2C3", "08A1B2C3", None, True),
        ("purse", "0A00B002", "99991234000000000042", None, False),
        ("m1-value", "0A00B002", "86006600000000001234", None, False),
        ("m1-value", "0A00B002", "6600000000001234", ["grey_lock", "account"], False),
    ],
)
def test_the_doctor_says_blocked_just_where_the_service_refuses(
    tmp_path, kind, uid, listed, accept, blocked
):
    with Site(tmp_path, settings={"cards": {"accept": accept}}) as site:
        site.put_on_list("allowed", uid)
        site.put_on_list("blocked", listed)
        card = make_card(kind, uid=uid, serial=CARDS[kind][1])
        assert ("card_on_blocked" in codes(on_reader(site, card))) is blocked
        site.lift()
        site.plug()
        site.tap(card)
        assert (site.refusals(), site.states()) == (
            (["blocked"], []) if blocked else ([], ["charging"])
        )
        for asked in (uid, *CARDS[kind][1:]) if not accept else (uid,):
            told = codes(at_stopped(site, card=asked))
            if (kind, listed) == ("m1-value", uid) and asked != uid:  # its number was never read
                assert told[-1] == "card_no_sessions"
            else:
                assert ("card_on_blocked" in told) is blocked


def test_a_lost_card_and_its_replacement_are_told_apart(site):
    for uid in ("0A00B001", "0A00B002"):
        site.charge(make_card("m1-value", uid=uid, serial="6600000000001234"))
    site.put_on_list("blocked", "0A00B001")
    assert "card_on_blocked" not in codes(at_stopped(site, card="0A00B002"))
    told = codes(at_stopped(site, card="6600000000001234"))
    assert told[told.index("card_asked") + 1 :] == [
        *("card_one_of_several", "card_on_blocked", "card_owes_nothing"),
        *("card_one_of_several", "card_owes_nothing"),
    ]


def test_what_is_left_of_an_account_cards_credit(site):
    site.put_on_list("allowed", "0A00B001", credit="12.00")
    site.charge(make_card("m1-blank", uid="0A00B001"))
    report = at_stopped(site, card="0A00B001")
    assert values(report, "card_credit_left") == {"credit": "12.00", "left": "7.00"}
    assert values(report, "card_owes_on_credit") == {"amount": "5.00"}
    assert not {"card_owes_nothing", "credit_unlimited"} & set(codes(report))
    site.put_on_list("allowed", "0A00B001", credit="5.00")
    assert "card_no_credit" in codes(at_stopped(site, card="0A00B001"))
    site.put_on_list("allowed", "0A00B001")
    assert "credit_unlimited" in codes(at_stopped(site))


def test_field_case_29_a_blank_card_with_a_purses_uid(site):
    site.charge(make_card("m1-value", uid="0A00B001"))
    site.put_on_list("allowed", "0A00B001", credit="100.00")
    told = codes(on_reader(site, make_card("m1-blank", uid="0A00B001")))
    assert "card_borrowed_uid" in told and "card_credit_left" not in told


@pytest.mark.parametrize(
    ("pile", "warned"),
    [({}, False), ({"connectors": 2}, True), ({"connectors": 2, "pairing": "strict"}, False)],
)
def test_guessed_pairing_is_a_warning(tmp_path, pile, warned):
    report = by_settings(bench_of(slots=(1, 2)), settings_in(tmp_path, pile=pile))
    assert ("pairing_guessed" in codes(report)) is warned
