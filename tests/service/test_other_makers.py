"""Readers and SAMs that choose otherwise where their documents are silent, and rare sequences."""

from chargecard.readers.contract import ReaderOffline
from chargecard.sim.builtin import make_card
from tests.service.support import balance, disk_full


def test_a_sam_that_drops_its_lock_at_a_select_gets_none(site, card):
    sam = site.bay.sams[1]

    def drop(operation):
        if operation.chip is sam and operation.data[1:2] == b"\xa4":
            sam.lose_lock()

    site.bay.before.append(drop)
    site.start(card)
    site.run(10)
    site.restart()
    site.run(10)
    site.stop(1000)
    site.tap(card)
    assert (site.states(), balance(card)) == (["settled"], 199)


def test_a_sam_that_repeats_its_last_gmac_for_any_counter(site, card):
    sam = site.bay.sams[1]
    site.charge(make_card("purse-b"))
    honest = sam.process
    sam.process = lambda apdu: (
        sam.memory.closed[-1].grant + b"\x90\x00" if apdu[:2] == b"\xe0\x46" else honest(apdu)
    )
    site.start(card)
    site.restart()
    site.fault("command_lost", "E044")
    site.stop(5000, after_s=600)
    site.tap(card, hold_s=5)
    assert (site.last()["state"], balance(card), card.memory.gmac_tries) == ("settled", 195, 3)


def test_lights_that_never_answer_delay_only_the_first_signal(site, card):
    tries = []

    def time_out(**_):
        tries.append(None)
        raise ReaderOffline("no answer")

    site.pile.hardware.reader.set_lights = time_out
    site.start(card)
    site.stop(1000, after_s=60)
    site.tap(card)
    assert (site.states(), len(tries), len(site.bay.beeps)) == (["settled"], 1, 2)


def test_a_torn_lock_keeps_its_sam_after_the_car_has_left(site, card):
    site.fault("pull_after", "E07C")
    site.plug()
    site.tap(card)
    site.unplug()
    site.plug()
    site.tap(make_card("purse-b"))
    assert site.refusals() == ["sam_busy"]
    site.tap(card)
    assert (site.states(), balance(card), card.memory.locked) == (["settled"], 200, False)
    site.start(make_card("purse-b"))


def test_a_start_that_was_released_for_nothing_asks_for_the_card_again(site, card):
    site.fault("reply_lost", "E042")
    site.bay.after.append(lambda each: each.data[:2] == b"\xe0\x42" and site.bay.remove())
    site.plug()
    site.tap(card, hold_s=6)
    site.bay.after.pop()
    site.unplug()
    site.tap(card)
    assert (site.last()["flags"], card.locked) == (["unconfirmed"], False)
    assert (len(site.of_type("present_again")), site.bay.beeps[-1][1]) == (2, 3)
    site.start(card)


def test_a_reader_restart_just_before_the_lock_is_tried_again(site, card):
    site.fault("restart_before", "E07C")
    site.plug()
    site.tap(card, hold_s=8)
    assert site.states() == ["charging", "void"]


def test_a_resting_card_is_debited_once_the_ledger_works_again(site, card):
    site.start(card)
    site.bay.present(card)
    site.run(1)
    with disk_full():
        site.stop(1000, after_s=30)
        site.run(3)
    site.run(3)
    assert (site.states(), balance(card)) == (["settled"], 199)
