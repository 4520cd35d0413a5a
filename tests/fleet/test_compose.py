from pathlib import Path

from billing.textfiles import read_toml
from chargecard.settings import load_settings

DOCKER = Path(__file__).parents[2] / "docker"


def test_the_fleet_option_differs_from_the_plain_pile_only_by_its_fleet():
    pile = read_toml(DOCKER / "fleet" / "pile.toml")
    del pile["fleet"]
    assert pile == read_toml(DOCKER / "chargecard.toml")


def test_its_settings_load():
    assert load_settings(DOCKER / "fleet" / "pile.toml").fleet.interval_s == 10
    assert load_settings(DOCKER / "fleet" / "central.toml").ledger.is_central
