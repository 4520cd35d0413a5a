"""Cards that are held up together."""

from chargecard.rig.runner import run_on_service
from chargecard.rig.scenario import load
from chargecard.sim.bench import Bench
from chargecard.sim.control import Control
from tests.sim.chips import Echo, answer, apdu

A, B = b"\x0a\x00\x00\x01", b"\x0b\x00\x00\x02"


def test_two_cards_answer_the_polls_in_turn(bench, reader):
    cards = Echo(A), Echo(B)
    bench.bay.present(*cards)
    for tag, uid in enumerate([A, B, A, B]):
        assert reader.find_card().uid == uid
        assert reader.card_apdu(apdu(tag)) == answer(tag)
    assert [card.ran for card in cards] == [[apdu(0), apdu(2)], [apdu(1), apdu(3)]]


def test_one_may_leave_while_the_other_stays(bench, reader):
    first, second = Echo(A), Echo(B)
    bench.bay.present(first)
    bench.bay.add(second)
    bench.bay.remove(first)
    assert [reader.find_card().uid for _ in range(2)] == [B, B]


def test_a_wallet_is_named_with_a_plus_and_kept_in_the_state_file(tmp_path):
    bench = Bench()
    control = Control(bench, bench.clock)
    control.keep(tmp_path / "state.json")
    control.present("purse+purse-b")
    again = Control(bench, bench.clock)
    again.load(tmp_path / "state.json")
    assert again.report()["present"] == "purse+purse-b"
    assert again.remove("purse") == {"removed": "purse"}
    assert again.report()["present"] == "purse-b"


def test_a_scenario_holds_up_several_cards(tmp_path):
    path = tmp_path / "wallet.scenario"
    path.write_text(
        "card mine purse\nallow card_left_locked\nplug 0\npresent m1-blank+mine\n"
        "remove card=m1-blank\nexpect card mine locked=true\n"
    )
    result = run_on_service(load(path))
    assert (result.verdict, result.detail) == ("passed", "")
