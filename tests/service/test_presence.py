import itertools

from chargecard.sim.builtin import make_card
from tests.service.support import balance


def test_field_case_1_a_card_rests_is_lifted_and_comes_back(site, card):
    site.plug()
    site.bay.present(card)
    site.run(60)
    assert site.states() == ["charging"]
    site.bay.remove()
    site.run(3)
    site.bay.present(card)
    site.run(30)
    assert [each["state"] for each in site.of_type("session")] == [
        "locking",
        "charging",
        "stopping",
    ]


def test_field_case_2_missed_polls_and_damaged_replies_are_no_removal(site, card):
    site.plug()
    site.bay.present(card)
    site.run(1)
    for times in (1, 2, 3, 3, 2):
        site.fault("missed_poll", times=times)
        site.run(2)
        site.fault("reply_damaged", times=times)
        site.run(3)
    assert sum(site.faults.fired.values()) == 22
    assert (len(site.of_type("card_presented")), site.of_type("card_removed")) == (1, [])
    assert site.states() == ["charging"]


def test_a_card_that_draws_a_new_uid_each_time_is_one_presentation(site, card):
    serials = itertools.count()

    def redraw(operation):
        if operation.name == "activate":
            card.uid = b"\x08" + next(serials).to_bytes(3)

    site.bay.before.append(redraw)
    site.plug()
    site.bay.present(card)
    site.run(5)
    site.stop(5000, after_s=600)
    site.run(5)
    assert (site.states(), balance(card)) == (["settled"], 195)
    assert len(site.of_type("card_presented")) == 1


def test_two_cards_in_a_wallet_are_one_presentation(site, card):
    other = make_card("m1-blank")
    site.plug()
    for each in [card, other] * 10:
        site.bay.present(each)
        site.step()
    assert (site.states(), site.refusals()) == (["charging"], [])


def test_a_card_resting_through_a_restart_neither_stops_nor_starts(site, card):
    site.plug()
    site.bay.present(card)
    site.run(1)
    site.restart()
    site.run(5)
    assert site.states() == ["charging"]
    site.stop(5000, after_s=50)
    site.run(1)
    site.restart()
    site.run(5)
    assert site.states() == ["settled"]


def test_a_card_lifted_during_a_restart_counts_when_it_returns(site, card):
    site.plug()
    site.bay.present(card)
    site.run(1)
    site.bay.remove()
    site.restart()
    site.step()
    site.tap(card)
    assert site.states() == ["stopping"]
