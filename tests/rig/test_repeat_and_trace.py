import json

import pytest

from chargecard.rig.trace import parse_trace
from chargecard.sim.builtin import TEST_PIN
from tests.rig.test_scenarios import CHARGE, write

__all__ = ["write"]


def test_repeated_readings_rise_each_round(cli, write):
    text = """
        plug 0
        tap purse
        repeat 12
            meter 500 rise=500.5 after=5m
            expect connector 1 continue=yes
        end
        expect session energy_wh=6005.5
        stop 6005.5
        tap purse
        repeat 2
            wait 1s
        end
    """
    assert cli("rig", "run", write(text)).status == 0


def test_a_failure_names_its_round(cli, write):
    text = "repeat 3\ntap purse-expired\nexpect event card_refused 1\nend"
    assert "line 3, round 2: event: expected count=1" in cli("rig", "run", write(text)).out


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("repeat 2\nwait 1s", "line 1: this repeat has no end"),
        ("repeat 2\nrepeat 2\nwait 1s\nend\nend", "line 1: a repeat cannot hold another"),
        ("wait 1s\nend", "line 2: this ends nothing"),
        ("repeat 0\nwait 1s\nend", "line 1: this repeats nothing"),
        ("repeat 999999999\nend", "line 1: this repeats nothing"),
        ("repeat 999999999\nwait 1s\nend", "line 1: a scenario has at most 2000 steps"),
        ("repeat 2000\nwait 1s\nend\nwait 1s", "line 4: a scenario has at most 2000 steps"),
        ("repeat 2\ncard anna purse\nend", "line 2: card sets the scene"),
        ("meter 5 rise=5", "line 1: rise is for a step between repeat and end"),
        ("repeat 2000\nmeter 0 rise=999999999999\nend", "line 1: "),
    ],
)
def test_a_wrong_repeat_is_refused_before_anything_runs(cli, write, text, said):
    outcome = cli("rig", "run", write(text))
    assert (outcome.status, outcome.out, said in outcome.err) == (2, "", True), outcome.err


@pytest.mark.parametrize("driver", ["dcp", "pcsc"])
def test_the_trace_shows_each_step_s_frames_and_is_one_that_decode_reads(cli, write, driver):
    outcome = cli("rig", "run", write(CHARGE), "--driver", driver, "--trace", "--json")
    assert json.loads(outcome.out)["ok"]
    before, after = outcome.err.split("# 'mine', line 4: tap\n")
    assert (" E0 7E " in before, " E0 7E " in after) == (False, True)  # the debit
    assert parse_trace(outcome.err).driver == driver
    assert cli("decode", write(outcome.err, "trace")).status == 0


def test_the_trace_hides_the_pin(cli, write):
    text = "set cards.purse.needs_pin = true\nplug 0\npresent purse-pin\npin right\nwait 1s"
    trace = cli("rig", "run", write(text), "--trace").err
    assert "00 20 00 00 03 ** ** **" in trace
    assert bytes.fromhex(TEST_PIN).hex(" ") not in trace
