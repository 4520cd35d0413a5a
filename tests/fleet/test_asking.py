"""A card that was left locked at a pile of another site, and the centre is asked about it."""

import socket
import threading
from itertools import product

import pytest

from billing.errors import LedgerError
from billing.fleet import enquiry, link
from billing.fleet.enquiry import Enquiries
from chargecard.cards.mifare import ValueCard
from chargecard.cards.profile import PurseProfile
from chargecard.cli.card_desk import open_journal
from chargecard.errors import Failure, UsageError
from chargecard.readers.contract import CardGone
from chargecard.settings import load_settings
from chargecard.sim.builtin import TEST_PIN, make_card
from chargecard.sim.mifare import MifareClassic
from tests.books.support import figures
from tests.fleet.piles import leave_locked, ledgers, sync_all
from tests.issuing.support import Counter, contents, copy_of
from tests.service.process import wait_for
from tests.service.support import number

pytestmark = pytest.mark.long

both_cards = pytest.mark.parametrize("kind", ["purse", "m1-value"])


@pytest.fixture
def kind():
    return "purse"


@pytest.fixture
def card(kind):
    return make_card(kind)


@pytest.fixture
def origin(make_pile, card):
    """The card owes 5.00 here, and the centre knows."""
    site = make_pile("A", site="north")
    leave_locked(site, card)
    site.link.run_round()
    return site


@pytest.fixture
def asked(monkeypatch):
    """The cards that the centre has been asked about."""
    cards, ask = [], link.Link.card
    monkeypatch.setattr(link.Link, "card", lambda self, n: cards.append(n) or ask(self, n))
    return cards


@pytest.fixture
def stall(fleet):
    """Until it is closed, the server leaves every call of a pile unanswered."""
    with fleet.cluster.connect(fleet.database) as connection:

        def begin():
            connection.execute("BEGIN; LOCK piles")
            return connection

        yield begin


def desk_at(fleet, site, port=None):
    return Counter(fleet.ledger("DESK"), fleet=fleet.url("DESK", port, site))


def assert_paid_once(fleet, card, *piles):
    sync_all(*piles)
    assert (contents(card), fleet.alarms()) == (("195.00", False), [])
    assert figures(fleet.centre) == {"revenue": "5.00", "taken_from_cards": "5.00"}
    for ledger in ledgers(*piles):
        assert ledger.open_sessions() == ledger.debts(number(card)) == []


@pytest.mark.parametrize(("site", "plugged"), [("south", True), (None, False)])
@both_cards
def test_it_settles_in_the_same_presentation(fleet, make_pile, origin, card, site, plugged, asked):
    other = make_pile("B", site=site)
    if plugged:
        other.controller.plug(1, 0)
    other.tap(card)
    assert (other.states(), other.refusals(), asked) == (["settled"], [], [number(card)])
    assert other.last()["collects"] == origin.last()["id"]
    assert_paid_once(fleet, card, other, origin)


@pytest.mark.parametrize(
    ("kind", "trouble"), [*product(["purse", "m1-value"], ["blocked", "busy"]), ("purse", "prepay")]
)
def test_a_card_that_could_not_charge_here_still_pays(fleet, cli, make_pile, origin, card, trouble):
    prepay = {"accept": ["prepay"], "prepay_amount": "20"}
    other = make_pile("B", site="south", cards=prepay if trouble == "prepay" else None)
    if trouble == "blocked":
        cli("lists", "add", number(card), "--list", "blocked", "--config", fleet.config)
    elif trouble == "busy":
        other.start(make_card("purse-b"))
    other.link.run_round()
    assert other.pile.ledger.debts(number(card)) == []
    other.tap(card)
    assert (other.states()[0], other.refusals()) == ("settled", [])
    assert contents(card) == ("195.00", False)


def test_so_does_a_blocked_purse_that_shows_its_lock_only_after_its_pin(fleet, make_pile):
    cards = {"purse": {"needs_pin": True}}
    card = make_card("purse", profile=PurseProfile(needs_pin=True), guards_debit=True)
    origin, other = (make_pile(name, site=name, cards=cards) for name in "AB")

    def tap(site):
        site.bay.present(card)
        site.run(1)
        site.pile.questions.give_pin(site.of_type("pin_required")[-1]["request"], TEST_PIN)
        site.run(1)
        site.lift()

    origin.controller.plug(1, 0)
    tap(origin)
    origin.stop(5000, 600)
    origin.run(1)
    origin.link.run_round()
    other.put_on_list("blocked", number(card))
    tap(other)
    assert_paid_once(fleet, card, other, origin)


def test_a_kind_of_card_that_the_pile_does_not_take_never_disturbs_a_locked_sam(make_pile, card):
    site = make_pile("A", cards={"accept": ["grey_lock"], "purse": {"probe_locked_sam": False}})
    site.start(card)
    site.operations.clear()
    site.tap(make_card("m1-blank"))
    assert site.refusals() == ["foreign_card"]
    assert [each.data.hex() for each in site.operations if each.target == "sam" and each.data] == []


@both_cards
def test_its_own_site_settles_it_with_no_network(fleet, make_pile, origin, card, stall, asked):
    neighbour = make_pile("B", site="North")
    neighbour.link.run_round()
    with stall():
        neighbour.tap(card)
    assert (neighbour.states(), asked) == (["settled"], [])
    assert_paid_once(fleet, card, neighbour, origin)


@pytest.mark.parametrize("tear", ["pull_before", "pull_after"])
@both_cards
def test_two_piles_and_a_desk_that_all_ask_collect_once(fleet, make_pile, origin, card, tear):
    first, second = make_pile("B", site="south"), make_pile("C", site="east")
    desk = desk_at(fleet, "west")
    if isinstance(card, MifareClassic):
        first.fault(tear, operation="write", nth=2)
    else:
        first.fault(tear, "E07E")
    first.tap(card)
    assert first.states() == ["settling"]
    if tear == "pull_before":
        second.tap(card)
        assert second.states() == ["settled"]
    with pytest.raises(Failure, match="is not locked"):
        desk.run(card, "unlock")
    first.tap(card)
    assert_paid_once(fleet, card, first, second, origin)


@both_cards
def test_a_card_that_leaves_during_the_wait_need_not_wait_again(
    make_pile, origin, card, asked, monkeypatch
):
    other, ask, told = make_pile("B", site="south"), link.Link.card, []

    def leaving(*given):
        told.extend(other.of_type("card_presented"))
        other.bay.remove()
        return ask(*given)

    with monkeypatch.context() as patch:
        patch.setattr(link.Link, "card", leaving)
        other.tap(card)
    assert (other.sessions(), contents(card), len(told)) == ([], ("200.00", True), 1)
    other.tap(card)
    assert (other.states(), asked) == (["settled"], [number(card)])


def test_a_late_answer_refuses_the_card_and_serves_its_next_tap(
    fleet, make_pile, origin, card, stall, asked
):
    other = make_pile("B", site="south", ask_timeout_s=0.05)
    other.controller.plug(1, 0)
    with stall():
        other.tap(card)
        assert (other.refusals(), other.sessions()) == (["locked_elsewhere"], [])
    (call,) = other.pile.centre._enquiries._calls.values()
    call.news.result(30)
    other.tap(card)
    assert (other.states(), asked) == (["settled"], [number(card)])
    assert_paid_once(fleet, card, other, origin)


def test_a_name_that_never_resolves_holds_neither_the_reader_nor_the_lock(
    make_pile, origin, card, monkeypatch
):
    other = make_pile("B", site="south", ask_timeout_s=0.05)
    reader, seen, ended = threading.current_thread(), [], threading.Event()

    def hang(*_, **__):
        with other.pile.store.lock:
            seen.append(threading.current_thread() is not reader)
        ended.wait(30)
        raise LedgerError("no such host")

    about = Enquiries.about

    def waiting(*given):
        assert not other.pile.store.lock._is_owned()
        return about(*given)

    monkeypatch.setattr(enquiry, "connect", hang)
    monkeypatch.setattr(Enquiries, "about", waiting)
    for _ in range(2):
        other.tap(card)
    wait_for(lambda: seen)
    ended.set()
    assert (other.refusals(), seen) == (["locked_elsewhere"] * 2, [True])


def test_calls_to_a_silent_server_are_few_and_end_by_themselves(fleet, stall, monkeypatch):
    fleet.enrol("A")
    monkeypatch.setattr(enquiry, "CALL_S", 0.5)
    enquiries = Enquiries(fleet.url("A"), "A")
    with stall():
        for card in "123":
            with pytest.raises(LedgerError, match="did not answer within 0 s"):
                enquiries.about(card, 0)
        with pytest.raises(LedgerError, match="earlier cards"):
            enquiries.about("4", 0)
        for call in enquiries._calls.values():
            assert isinstance(call.news.exception(30), LedgerError)
    monkeypatch.undo()
    assert enquiries.about("1", 30).debts == ()


def test_a_failed_call_logs_only_the_cards_last_digits(make_pile, stall, caplog):
    site, card = make_pile("A", ask_timeout_s=0.05), make_card("purse-locked")
    with stall():
        site.tap(card)
    assert f"*{number(card)[-4:]}: the centre did not answer" in caplog.text
    assert number(card) not in caplog.text


def test_with_no_timeout_it_never_asks(make_pile, origin, card, asked):
    other = make_pile("B", site="south", ask_timeout_s=0)
    other.tap(card)
    assert (other.refusals(), asked) == (["locked_elsewhere"], [])


def test_a_card_that_is_charging_elsewhere_is_refused(make_pile, card):
    origin, other = make_pile("A", site="north"), make_pile("B", site="south")
    origin.start(card)
    origin.link.run_round()
    other.tap(card)
    assert (other.refusals(), other.sessions()) == (["locked_elsewhere"], [])


@pytest.mark.parametrize(
    ("name", "site", "asks"), [("purse", "south", 0), ("m1-value", None, 0), ("m1-value", "s", 1)]
)
def test_only_a_mifare_card_at_a_site_waits_to_start(make_pile, asked, name, site, asks):
    assert make_pile("A", site=site).charge(make_card(name))["state"] == "settled"
    assert len(asked) == asks


def test_an_old_image_of_a_mifare_card_is_refused_at_every_site(fleet, make_pile, stall):
    card = make_card("m1-value")
    image, origin = copy_of(card), make_pile("A", site="north")
    origin.charge(card)
    neighbour, far = make_pile("B", site="north", ask_timeout_s=0), make_pile("C", site="south")
    sync_all(origin, neighbour, far)
    assert [each.counter(number(card)) for each in ledgers(neighbour, far)] == [2, 0]
    for each in (neighbour, far):
        each.tap(image)
        assert each.refusals() == ["rolled_back"]
    with pytest.raises(Failure, match="older"):
        desk_at(fleet, "west").run(image, "top_up", "10")


def test_a_late_answer_still_brings_the_counter_and_shows_that_the_link_works(make_pile, stall):
    card, origin = make_card("m1-value"), make_pile("A", site="north")
    origin.charge(card)
    origin.link.run_round()
    far = make_pile("B", site="south", ask_timeout_s=0.05)
    with stall():
        assert [far.pile.centre.check_counter(number(card)) for _ in range(2)] == [True, False]
    wait_for(lambda: far.pile.ledger.counter(number(card)) == 2)
    assert far.pile.centre.check_counter("01020304")


def test_a_link_that_is_known_to_be_down_delays_no_start(make_pile, monkeypatch):
    card = make_card("m1-value")
    with socket.socket() as closed:  # ours, and not listening
        closed.bind(("127.0.0.1", 0))
        site, calls = make_pile("A", port=closed.getsockname()[1], site="north"), []
        about = Enquiries.about
        monkeypatch.setattr(Enquiries, "about", lambda *given: calls.append(1) or about(*given))
        assert (site.charge(card)["state"], calls) == ("settled", [1])
        site.skip(300)
        site.controller.plug(1, 0)
        site.link.run_round()
        site.tap(card, hold_s=0.5)
    assert (site.states()[0], calls) == ("charging", [1])


@both_cards
def test_a_desk_at_another_site_learns_the_amount(fleet, origin, card):
    desk = desk_at(fleet, "west")
    fleet.sync(desk.ledger, site="west")
    assert desk.ledger.debts(number(card)) == []
    desk.run(card, "unlock")
    fleet.sync(desk.ledger, site="west")
    assert_paid_once(fleet, card, origin)


def test_a_desk_at_another_site_hears_that_the_card_is_charging(fleet, make_pile, card):
    origin = make_pile("A", site="north")
    origin.start(card)
    origin.link.run_round()
    with pytest.raises(UsageError, match="in use at pile A"):
        desk_at(fleet, "west").run(card, "unlock")


def test_a_desk_with_no_network_warns_and_needs_the_amount(fleet, origin, card, caplog):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        desk = desk_at(fleet, "west", closed.getsockname()[1])
        with pytest.raises(UsageError, match="give it as --amount"):
            desk.run(card, "unlock")
        desk.run(card, "unlock", "5")
    assert contents(card) == ("195.00", False)


def test_a_desk_does_not_ask_again_while_it_mends_a_tear(fleet, asked, monkeypatch):
    desk, card, write = desk_at(fleet, "west"), make_card("m1-value"), ValueCard.write

    def torn(*given):
        write(*given)
        raise CardGone("it came back at once")

    monkeypatch.setattr(ValueCard, "write", torn)
    desk.run(card, "top_up", "10")
    assert (contents(card), asked) == (("210.00", False), [number(card)])


@pytest.mark.parametrize(("timeout_s", "asks"), [(0, 0), (2, 1)])
def test_a_desk_with_no_timeout_never_asks(fleet, asked, timeout_s, asks):
    config = fleet.enrol("DESK")
    config.write_text(config.read_text() + f'site = "west"\nask_timeout_s = {timeout_s}\n')
    with open_journal(load_settings(config)) as journal:
        journal.ask_centre("01020304")
    assert len(asked) == asks
