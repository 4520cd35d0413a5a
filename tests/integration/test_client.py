import pickle
import subprocess
import sys
import tomllib
from decimal import Decimal
from itertools import islice

import httpx
import pytest

from chargecard.api import client
from chargecard.api.client import ApiError, Client, Target
from chargecard.errors import UsageError
from chargecard.sim.builtin import TEST_PIN, make_card
from tests.integration.example_pile import ROOT
from tests.service.support import TOKEN, balance, number

URL = "http://127.0.0.1:8600"  # never dialled: every client here has a transport of its own


class Wire:
    """Carries requests to a simulated pile. It can lose them, or their answers."""

    def __init__(self, site):
        self.site = site
        self.requests = []
        self.lost_requests = self.lost_answers = 0

    def client(self, token=TOKEN, **options):
        transport = httpx.MockTransport(self._carry)
        return Client(URL, token, transport=transport, clock=self.site.clock, **options)

    def deliver(self, request):
        # The simulated pile does nothing while a request waits, so none is allowed to.
        url = request.url.copy_remove_param("wait")
        headers = {"Authorization": request.headers["Authorization"]}
        answer = self.site.http.request(
            request.method, url.raw_path.decode(), content=request.content, headers=headers
        )
        return httpx.Response(answer.status_code, content=answer.content)

    def _carry(self, request):
        self.requests.append(request)
        if self.lost_requests:
            self.lost_requests -= 1
            raise httpx.ConnectError("Connection refused")
        answer = self.deliver(request)
        if self.lost_answers:
            self.lost_answers -= 1
            raise httpx.ReadTimeout("")
        return answer


@pytest.fixture
def wire(site):
    return Wire(site)


@pytest.fixture
def pile(wire):
    with wire.client() as pile:
        yield pile


def answering(status, **content):
    transport = httpx.MockTransport(lambda _: httpx.Response(status, **content))
    return Client(URL, TOKEN, transport=transport, retries=0)


def failure(call, *arguments, **options):
    with pytest.raises(ApiError) as caught:
        call(*arguments, **options)
    return caught.value


@pytest.mark.long
def test_the_client_loads_none_of_the_service():
    code = "import sys, chargecard.api.client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = ("fastapi", "starlette", "sqlalchemy", "uvicorn", "billing", "chargecard.service")
    assert "httpx" in loaded
    assert [name for name in loaded if name.startswith(heavy)] == []


def test_a_session_whose_every_first_answer_is_lost_is_paid_once(site, wire, pile, card):
    before, events = balance(card), pile.events()
    wire.lost_answers = 1
    assert pile.plug(1, Decimal("1000.1"), Target(amount=Decimal("1E+1"))).status == "Preparing"
    site.tap(card)
    session = pile.connector(1).session
    site.skip(600)
    wire.lost_answers = 1
    reading = pile.meter(1, Decimal("3000.2"), session=session)
    assert (reading.may_deliver, reading.energy_wh) == (True, Decimal("2000.1"))
    assert 10_990 < reading.limit_wh < 11_010
    site.skip(600)
    wire.lost_answers = 1
    assert pile.stop(1, 5330, session=session).amount == Decimal("4.33")
    site.tap(card)
    wire.lost_answers = 1
    assert not pile.unplug(1).plugged

    record = pile.session(session)
    assert (record.state, record.debited, balance(card)) == (
        "settled",
        Decimal("4.33"),
        before - record.amount,
    )
    assert sum(line.amount for line in record.lines) == record.amount
    last = [each for each in events.poll() if isinstance(each, client.SessionChanged)][-1]
    assert (last.state, last.balance_after, last.tac) == ("settled", balance(card), record.tac)
    assert (record.model_extra, last.model_extra, reading.model_extra) == ({}, {}, {})


def test_late_copies_of_requests_do_not_touch_the_next_driver(site, wire, pile, card):
    pile.plug(1, 0)
    site.tap(card)
    first = pile.connector(1).session
    site.skip(600)
    pile.meter(1, 900, session=first)
    pile.stop(1, 1000, session=first)
    pile.unplug(1)
    late = [each for each in wire.requests if each.method == "POST"]
    pile.plug(1, 1000)
    site.tap(make_card("purse-b"))
    running = pile.connector(1)
    for request in late:
        wire.deliver(request)
    assert running.may_deliver
    assert pile.connectors() == [running]


def test_only_passing_failures_are_retried_and_only_so_often(wire, pile):
    wire.lost_requests = 5
    error = failure(pile.connector, 1)
    assert (error.code, error.temporary, len(wire.requests)) == ("unreachable", True, 3)
    wire.lost_requests = 0
    error = failure(pile.connector, 9)
    assert (error.code, error.status, len(wire.requests)) == ("no_such_connector", 404, 4)
    assert pickle.loads(pickle.dumps(error)).code == error.code
    assert failure(pile.session, "..").code == "no_such_session"
    assert failure(pile.set_target, 1, Target(amount=1.5)).code == "invalid_request"


def test_an_unhealthy_pile_is_an_answer(site, pile):
    assert pile.health().ok
    site.host.close()
    assert (pile.health().ok, list(pile.health().faults)) == (False, ["ledger"])
    assert failure(pile.connectors).code == "ledger_fault"


def test_the_token_shows_nowhere(wire):
    pile = wire.client("wrong-secret")
    error = failure(pile.connectors)
    assert error.code == "unauthorized"
    assert "secret" not in f"{pile!r} {vars(pile)} {error!r}"
    for url, token in ((URL, "two secret\nwords"), ("http://me:secret@127.0.0.1", TOKEN)):
        with pytest.raises(UsageError) as caught:
            Client(url, token)
        assert "secret" not in str(caught.value)


def test_pin_and_authorisation(make_site):
    cards = {"purse": {"needs_pin": True}, "account": {"ask_controller": True}}
    site = make_site(pile={"connectors": 2}, cards=cards)
    pile = Wire(site).client()
    events = pile.events()

    def latest(kind):
        site.run(1)
        return [each for each in events.poll() if isinstance(each, kind)][-1]

    pile.plug(1, 0)
    pile.plug(2, 0)
    pile.select(2)
    site.bay.present(make_card("purse-pin"))
    pile.give_pin(latest(client.PinRequired).request, "000000")
    again = latest(client.PinRequired)
    assert (again.wrong, again.tries_left) == (True, 2)
    pile.give_pin(again.request, TEST_PIN)
    assert latest(client.SessionChanged).connector == 2
    site.lift()

    site.tap(make_card("m1-blank"))
    pile.authorize(latest(client.AuthorizationRequired).request, accept=True, limit=Decimal(0))
    refusal = latest(client.CardRefused)
    assert (refusal.reason, refusal.balance) == ("low_balance", 0)


def test_sessions_are_paged_and_a_tariff_file_can_be_sent(site, pile, card):
    ids = [site.charge(card, 100)["id"] for _ in range(2)]
    pages = Wire(site)
    deliver = pages.deliver
    pages.deliver = lambda request: deliver(
        httpx.Request("GET", request.url.copy_set_param("limit", 1), headers=request.headers)
    )
    assert [each.id for each in pages.client().sessions(card=number(card))] == ids[::-1]
    assert len(pages.requests) == 2

    text = (ROOT / "chargecard/starter/templates/tariff.toml").read_text()
    change = '[[changes]]\nfrom = 2099-01-01\nbands.peak.electricity = "1.1"'
    replaced = pile.replace_tariff(tomllib.loads(text + change))
    assert replaced == pile.tariff() == pile.replace_tariff(replaced.tariff)
    assert "peak" in replaced.tariff["bands"]


def test_events_come_once_and_in_order_across_outages_and_restarts(site, wire, pile, card):
    events = pile.events(0, patience_s=10)
    site.start(card)
    seen = list(islice(events, len(site.events)))
    site.restart()
    site.run(1)
    wire.lost_requests = 1000
    assert failure(next, events).code == "unreachable"
    wire.lost_requests, wire.lost_answers = 3, 3
    seen += islice(events, len(site.events) - len(seen))
    assert [each.seq for each in seen] == [each["seq"] for each in site.events]
    assert (events.poll(1), events.after) == ([], seen[-1].seq)


def test_a_gap_in_the_events_is_reported_once(site, pile):
    ahead = pile.events(after=10_000)
    assert failure(next, ahead).code == "events_lost"
    behind = pile.events()
    site.plug()
    site.unplug()
    with site.pile.ledger.write() as transaction:
        transaction.drop_events(site.events[-2]["seq"])
    site.plug()
    assert failure(behind.poll).code == failure(ahead.poll).code == "events_lost"
    assert behind.poll()[-1].type == ahead.poll()[-1].type == "plugged"


def test_what_a_later_version_adds_is_kept():
    at = "2030-01-01T00:00:00.000Z"
    events = [
        {"seq": 1, "type": "door_opened", "at": at, "card": [1], "degrees": 1.1},
        {"seq": 2, "type": "pin_required", "at": at, "request": "a", "card": "01", "new": 1},
    ]
    pile = answering(200, json={"events": events, "last_seq": 2, "more": True})
    unknown, known = pile.events(0).poll()
    assert (type(unknown), unknown.model_extra["degrees"]) == (client.Event, Decimal("1.1"))
    assert (known.request, known.model_extra) == ("a", {"new": 1})


@pytest.mark.parametrize(("status", "text"), [(200, "<p>"), (200, "{}"), (404, "[]"), (503, "7")])
def test_an_answer_from_something_else_is_one_error(status, text):
    assert failure(answering(status, text=text).health).code == "bad_answer"


def test_an_account_card_that_is_declined_while_it_rests_on_the_reader_is_told_so(make_site):
    site = make_site(cards={"account": {"ask_controller": True}})
    site.plug()
    site.bay.present(make_card("m1-blank"))
    site.run(1)
    Wire(site).client().authorize(site.events[-1]["request"], accept=False)
    site.run(1)
    assert site.refusals() == ["declined"]
