"""Cards keep ISO 14443's states, on the bare commands of each family."""

from contextlib import suppress

import pytest

from chargecard.errors import UsageError
from chargecard.readers.sam8 import Modulation
from chargecard.readers.zlg import CardProtocol
from chargecard.sim.bay import Bay
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card
from chargecard.sim.contract import Silent
from chargecard.sim.control import Control
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from chargecard.sim.rf import CardState
from dcp_protocol import StatusError
from tests.sim.chips import Echo, apdu


def dcp(device, type_b):
    return device.activate, device.rf_off


def zlg(device, type_b):
    cards = device.iso14443
    device.set_protocol(CardProtocol.TYPE_B if type_b else CardProtocol.TYPE_A)
    activate = cards.activate_b if type_b else lambda: cards.activate() and cards.rats()
    return activate, device.mifare.reset_field


def sam8(device, type_b):
    channel = device.channel()
    channel.set_modulation(Modulation.TYPE_B if type_b else Modulation.TYPE_A)
    return lambda: channel.search() and channel.cpu_init(), channel.rf_off


@pytest.mark.parametrize("type_b", [False, True])
@pytest.mark.parametrize(
    ("driver", "commands"), [("dcp", dcp), ("zlg600a", zlg), ("zsn603", zlg), ("sam8", sam8)]
)
@pytest.mark.parametrize("fault", [None, FaultKind.HALF_ACTIVATION])
def test_a_card_that_heard_rats_ignores_activations_until_the_field_drops(
    driver, commands, type_b, fault
):
    bench = Bench(driver)
    activate, drop_field = commands(bench.open().device, type_b)

    def answers():
        with suppress(StatusError):
            return bool(activate())
        return False

    bench.bay.present(Echo(type_b=type_b))
    if fault:
        bench.faults.inject(Fault(fault))
    assert [answers() for _ in range(4)] == [not fault, False, False, False]
    drop_field()
    assert answers()


def test_a_lost_answer_leaves_the_card_where_it_was():
    bench = Bench("pcsc")
    bench.bay.present(Echo())
    assert bench.bay.poll()
    bench.faults.inject(Fault(FaultKind.ANSWER_LOST))
    with pytest.raises(Silent):
        bench.bay.card_apdu(apdu(1))
    assert (bench.bay.state, bench.bay.poll()) == (CardState.PROTOCOL, None)


def test_an_active_storage_card_falls_back_at_a_request():
    bay = Bay()
    bay.present(MifareClassic(b"abcd"))
    assert [bool(bay.poll()) for _ in range(4)] == [True, False, True, False]


def test_a_halted_card_wants_a_wake_up_and_falls_back_to_halted():
    bay = Bay()
    bay.present(MifareClassic(b"abcd"))
    bay.poll()
    bay.halt()
    with pytest.raises(Silent):
        bay.request(halted_too=False)
    assert bay.poll()
    bay.authenticate(4, FACTORY_KEY)
    bay.deactivate()
    assert bay.state is CardState.HALTED


def test_another_card_s_coming_and_going_leaves_a_state_alone():
    bay, first, second = Bay(), Echo(b"1111"), Echo(b"2222")
    bay.present(first)
    bay.poll()
    bay.add(second)
    assert bay.card_apdu(apdu(1))
    assert (bay.poll().uid, bay.poll()) == (b"2222", None)
    bay.remove(second)
    assert bay.poll() is None


@pytest.mark.parametrize("profile", [{}, {"application": "3F01"}])
def test_a_purse_is_selected_by_each_name_that_it_announces(profile):
    card = make_card("purse", profile=profile)
    application = card.memory.profile.application
    for first in (b"\x3f\x00", application):
        fci = card.process(bytes([0, 0xA4, 0 if len(first) == 2 else 4, 0, len(first)]) + first)
        assert fci[2] == 0x84
        assert card.process(bytes.fromhex("00A40400") + fci[3 : 4 + fci[3]]) == fci


def test_a_tag_is_built_in_and_kept_in_the_state_file(tmp_path):
    bench = Bench(options={"tags_as_type_a": True})
    control = Control(bench, bench.clock)
    control.keep(tmp_path / "state.json")
    control.present("ntag")
    control.card("ntag").write(5, b"abcd")
    control.create("other", "ntag")
    again = Control(bench, bench.clock)
    again.load(tmp_path / "state.json")
    assert again.card("ntag").read(5)[:4] == b"abcd"
    found = bench.open().device.activate()
    assert (found.type, found.uid.hex(), found.atr) == (0x0A, "04c0deca000001", b"")
    with pytest.raises(UsageError, match="it has no balance"):
        control.create("rich", "ntag", "5.00")
