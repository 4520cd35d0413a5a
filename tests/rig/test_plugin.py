import subprocess
import sys
import tomllib
from pathlib import Path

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

def test_service(chargecard_service):
    headers = {"Authorization": f"Bearer {chargecard_service.token}"}
    url = f"{chargecard_service.url}/v1/connectors/2"
    assert httpx.get(url, headers=headers, trust_env=False, timeout=60).json()["connector"] == 2
    assert chargecard_service.token not in repr(chargecard_service)
"""


def test_a_vendors_tests_get_the_fixtures(pytester):
    pytester.makepyfile(VENDOR_TESTS)
    pytester.runpytest_subprocess("-p", "chargecard.rig.plugin").assert_outcomes(passed=4)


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
