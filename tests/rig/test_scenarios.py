import json
import re
import sys
from xml.etree import ElementTree

import pytest

from chargecard.clock import SystemClock
from chargecard.rig import runner, scenario
from chargecard.rig.stages import HostStage
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_sam
from chargecard.sim.control import Control
from chargecard.sim.control_api import serve_control

pytestmark = pytest.mark.sampled

CHARGE = "plug 0\ntap purse\nstop 5000 after=10m\ntap purse\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="mine", encoding="utf-8"):
        path = tmp_path / f"{name}.scenario"
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.mark.parametrize("name", scenario.shipped())
def test_a_shipped_scenario_passes(name):
    result = runner.run_on_service(scenario.load(scenario.shipped_path(name)))
    assert (result.verdict, result.detail) == ("passed", "")


@pytest.mark.parametrize("driver", ["zlg600a", "zsn603", "sam8", "pcsc"])
def test_scenarios_run_on_every_driver(cli, driver):
    names = ("host-pulled-during-debit", "host-debit-reply-lost", "host-nak")
    outcome = cli("rig", "run", *names, "--driver", driver, "--json")
    verdicts = [result["verdict"] for result in json.loads(outcome.out)["results"]]
    line_fault = "skipped" if driver == "pcsc" else "passed"
    assert (outcome.status, verdicts) == (0, ["passed", line_fault, "skipped"])


def test_the_shipped_scenarios_are_listed_and_shown(cli):
    listed = json.loads(cli("rig", "run", "--list", "--json").out)["scenarios"]
    assert len(listed) >= 20 and all(each["title"] for each in listed)
    assert "meter 56000" in cli("rig", "run", "--show", "meter-glitch").out
    assert len(cli("rig", "run", "--list", "clock").out.splitlines()) == 3


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("expect card purse balance=194", "expected balance=194, found balance=195.00"),
        ("expect card purse locked=yes", "expected locked=true, found locked=false"),
        ("expect session amount=5.01 state=settled", "expected amount=5.01, found amount=5.00"),
        ("expect session flag=meter_fell", "found flag=none"),
        ("expect sessions 2", "found count=1"),
        ("expect connector 1 continue=yes", "found continue=false"),
        ("expect refused blocked", "found reason=none"),
        ("expect event card_presented 1", "found count=2"),
        ("expect apdu E07E 2", "found count=1"),
        ("expect health sam", "found health=ok"),
        ("stop 6000", "stop was refused: stop_conflict"),
        ("stop 5000 refused=stop_conflict", "stop was accepted"),
        ("pin right", "asked for no PIN"),
    ],
)
def test_an_unmet_expectation_fails_at_its_line(cli, write, line, said):
    outcome = cli("rig", "run", write(CHARGE + line))
    assert outcome.status == 1
    assert "mine.scenario, line 5: " in outcome.out and said in outcome.out


def test_a_fault_that_never_strikes_fails(cli, write):
    outcome = cli("rig", "run", write("fault reply_lost apdu=FFFF\n" + CHARGE))
    assert (outcome.status, "reply_lost met too few" in outcome.out) == (1, True)


def test_the_judge_fails_a_scenario_unless_the_offence_is_allowed(cli, write):
    left = "plug 0\ntap purse\n"
    outcome = cli("rig", "run", write(left))
    assert (outcome.status, "the judge found card_left_locked" in outcome.out) == (1, True)
    assert cli("rig", "run", write("allow card_left_locked\n" + left)).status == 0


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("tapp purse", "did you mean tap?"),
        ("expect sesion state=settled", "did you mean expect session?"),
        ("expect session", "expects nothing"),
        ("expect session state=setled", "did you mean settled?"),
        ("expect event card_gone 0", "is not an event"),
        ("tap nobody", "there is no card 'nobody'"),
        ("tap", "write tap CARD"),
        ("tap purse hold=1s hold=2s", "twice"),
        ("wait 5", "not a duration"),
        ("wait 2h", "the most here is 1h"),
        ("meter -5", "negative"),
        ("plug 0 connector=2", "connectors are 1 to 1"),
        ("fault reply_lost operation=fly", "'fly' is unknown"),
        ("fault swap", "needs the card"),
        ("card a purse balance=1.005", "steps of 0.01"),
        ("card a purse expiry=soon", "expiry"),
        ("card a purse profile=x", "profile: it is a table"),
        ("card a purse uid=zz", "uid: write whole bytes"),
        ("card a purse colour=red", "colour: there is no such field"),
        ("reader wobble=1", "wobble"),
        ("reader sams=9", "0 to 8"),
        ("set pile.conectors = 2\nset pile.id = 'A'", "did you mean connectors?"),
        ("set reader.dialect = 'x'", "dialect"),
        ("set pile.id = A", "text in quotes"),
        ("set ledger.url = 'sqlite:///x.db'", "pile, cards or reader"),
        ("set reader.port = 'other'", "other than the port"),
        ("price 25:00 1", "time of day"),
        ("timezone Mars/Olympus", "Mars"),
        ("clock yesterday", "2026-03-01T23:30"),
        ("list blocked A00B001", "7 digits"),
    ],
)
def test_a_mistake_names_its_line_before_anything_runs(cli, write, lines, said):
    bad = write(f"# a remark\n\n{lines}\nwait 1s\n", "bad")
    outcome = cli("rig", "run", write(CHARGE), bad)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert "bad.scenario, line 3: " in outcome.err and said in outcome.err


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("wait 1s\ncard a purse", "line 2: card sets the scene"),
        ("set cards.purse = 1\nset cards.purse.unit = 1", "line 2: line 1 has settled"),
        ("card a purse\ncard A purse", "line 2: line 1 has settled"),
        ("title nothing", "no steps"),
        ("wait 1s\n" * 2001, "line 2001"),
    ],
    ids=range(5),
)
def test_a_scenario_out_of_shape_is_refused(cli, write, text, said):
    outcome = cli("rig", "run", write(text))
    assert (outcome.status, said in outcome.err) == (2, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "gbk"])
def test_a_file_is_read_as_people_save_it(cli, write, encoding):
    text = (
        "TITLE 余额不足\r\nCard 小王 purse balance ＝ ０\r\nplug\t0 # 插枪\r\n"
        "  tap　小王\r\nexpect refused LOW_BALANCE"
    )
    outcome = cli("rig", "run", write(text, encoding=encoding))
    assert (outcome.status, "余额不足" in outcome.out) == (0, True)


def test_junit_has_a_case_for_each_scenario_of_a_folder(cli, write, tmp_path):
    write("title <a> & \x07\nexpect sessions 1", "a")
    write("driver sam8\nwait 1s", "b")
    write("wait 1s", "c")
    assert cli("rig", "run", tmp_path, "--junit", tmp_path / "out.xml").status == 1
    suite = ElementTree.parse(tmp_path / "out.xml").getroot()[0]
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    assert [[note.tag for note in case] for case in suite] == [["failure"], ["skipped"], []]


def test_junit_never_overwrites_a_scenario(cli, write):
    path = write(CHARGE)
    assert cli("rig", "run", "--junit", path, path).status == 2
    assert path.read_text() == CHARGE


def test_a_run_that_tests_nothing_is_no_success(cli):
    assert cli("rig", "run", "host-nak", "--driver", "sam8").status == 2
    assert "--list" in cli("rig", "run", "no-such-thing").err


class TestAnotherHost:
    """The control API is real. The host gets a turn whenever the scenario waits."""

    @pytest.fixture
    def bench(self):
        return Bench(sams={1: make_sam()})

    @pytest.fixture
    def port(self, bench):
        with serve_control(Control(bench, SystemClock()), 0) as port:
            yield port

    def test_a_careless_host_fails_and_a_careful_one_passes(self, cli, bench, port, monkeypatch):
        line = bench.open_port()

        def careless(*_):
            for frame in ("02 00 02 31 11 20 03", "02 00 02 31 90 A1 03") * 2:
                line.write(bytes.fromhex(frame))
                line.read(1)

        monkeypatch.setattr(HostStage, "wait", careless)
        outcome = cli("rig", "run", "host-nak", "--control", port)
        assert (outcome.status, "nak_ignored" in outcome.out) == (1, True)
        monkeypatch.setattr(HostStage, "wait", lambda *_: bench.open().close())
        assert cli("rig", "run", "host-nak", "--control", port).status == 0

    def test_steps_out_of_reach_skip_the_scenario(self, cli, port):
        outcome = cli("rig", "run", "host-whole-charge", "meter-wraps", "--control", port)
        assert outcome.status == 2
        assert re.findall("line 3: (.*)", outcome.out) == [
            "plug needs --hook",
            "set needs the built-in service",
        ]

    def test_the_hook_is_told_each_step_of_the_controller(self, cli, port, write, tmp_path):
        hook, told = tmp_path / "hook.py", tmp_path / "told"
        hook.write_text(
            f"import sys\nprint(*sys.argv[1:], file=open({str(told)!r}, 'a'))\n"
            "sys.exit('no_session' if sys.argv[1] == 'stop' else 0)"
        )
        path = write("plug 1200.5\nstop 5000 refused=no_session\nunplug\nstop 1")
        outcome = cli("rig", "run", path, "--control", port, "--hook", f"{sys.executable} {hook}")
        assert "line 4: stop was refused: no_session" in outcome.out
        assert told.read_text() == "plug 1 1200.5\nstop 1 5000\nunplug 1\nstop 1 1\n"


@pytest.mark.parametrize(
    ("text", "detail"),
    [
        (
            "plug 0\ntap purse-expired\nexpect session state=charging",
            "line 3: session: expected state=charging, found no session; at line 2 the pile refused"
            ' the card as expired: "The card has expired. Renew it at the service desk."',
        ),
        (
            "tap purse\nexpect sessions 2",
            "; at line 1 the pile asked the driver to plug the car in",
        ),
        ("plug 0\ntap purse\nexpect sessions 2", "expected count=2, found count=1"),
    ],
)
def test_a_failure_tells_what_the_pile_said_to_the_driver(write, text, detail):
    assert runner.run_on_service(scenario.load(write(text))).detail.endswith(detail)
