import subprocess
import sys
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest

from chargecard.errors import UsageError
from chargecard.sim.builtin import make_card

pytest_plugins = ["pytester"]

VENDOR_TESTS = """
import httpx, pytest
from dcp_protocol import Reader

@pytest.fixture
def chargecard_settings():
    return {"pile": {"connectors": 2}}

def test_reader(chargecard_reader):
    chargecard_reader.control.present("purse")
    with Reader.open(chargecard_reader.port) as reader:
        assert reader.activate(0).uid.hex() == "c0deca01"
    assert chargecard_reader.control.report()["ok"]

@pytest.mark.parametrize("chargecard_driver", ["dcp", "pcsc"])
def test_pile(chargecard_pile, chargecard_card, chargecard_driver):
    chargecard_pile.controller.plug(2, 0)
    chargecard_pile.tap(chargecard_card("purse", balance=500))
    assert chargecard_pile.controller.connector(2).limit_dwh == 50_000
    assert chargecard_pile.bench.driver == chargecard_driver

def test_wh_and_names(chargecard_pile, chargecard_card):
    pile = chargecard_pile
    pile.plug(wh=1000)
    pile.tap("purse")
    pile.skip(600)
    assert pile.meter(wh="3000.5").energy_wh == 2000.5
    assert pile.stop(wh=6000).amount == "5.00"
    pile.tap("purse")
    assert pile.sessions()[0].view()["balance_after"] == "195.00"
    assert not pile.unplug().plugged
    pile.plug(2, wh=0)
    pile.tap(chargecard_card("m1-value", yuan="50.00"))
    assert pile.connector(2).limit_wh == 50_000
    with pytest.raises(ValueError, match="did you mean purse-low"):
        pile.tap("purse_low")
    with pytest.raises(TypeError):
        pile.plug(1000)

def test_service(chargecard_service):
    headers = {"Authorization": f"Bearer {chargecard_service.token}"}
    url = f"{chargecard_service.url}/v1/connectors/2"
    assert httpx.get(url, headers=headers, trust_env=False, timeout=60).json()["connector"] == 2
    assert chargecard_service.token not in repr(chargecard_service)
"""


@pytest.mark.long
def test_a_vendors_tests_get_the_fixtures(pytester):
    pytester.makepyfile(VENDOR_TESTS)
    pytester.runpytest_subprocess("-p", "chargecard.rig.plugin").assert_outcomes(passed=5)


@pytest.mark.parametrize("kind", ["purse", "m1-value"])
@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"balance": "50.00"}, 'counts whole fen; for yuan, write yuan="50.00"'),
        ({"balance": 50.0}, "counts whole fen"),
        ({"balance": Decimal("50.00")}, "counts whole fen"),
        ({"balance": 1, "yuan": 1}, "not both"),
        ({"yuan": "0.005"}, "steps of 0.01"),
    ],
)
def test_an_ambiguous_balance_is_refused(kind, given, words):
    with pytest.raises(UsageError, match=words):
        make_card(kind, **given)


def test_yuan_follow_the_cards_unit():
    assert make_card("purse", yuan=5, profile={"unit": "0.001"}).memory.balance == 5000
    assert make_card("purse-empty", yuan="0.5").memory.balance == 50


def test_loading_the_plugin_imports_nothing_else():
    script = (
        "import sys, pytest; before = set(sys.modules); import chargecard.rig.plugin;"
        "print(*sorted(set(sys.modules) - before))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert loaded == ["chargecard", "chargecard.rig", "chargecard.rig.plugin"]


def test_the_entry_point_names_the_plugin():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert list(project["entry-points"]["pytest11"].values()) == ["chargecard.rig.plugin"]
