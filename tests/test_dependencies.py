"""The dependency lists, as each board reads them."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


@pytest.mark.parametrize(
    ("machine", "bundled"),
    [("x86_64", True), ("AMD64", True), ("aarch64", True), ("arm64", True), ("armv7l", False)],
)
def test_postgres_brings_its_own_libpq_where_there_is_a_wheel(machine, bundled):
    needs = [Requirement(line) for line in EXTRAS["postgres"]]
    on_board = {"platform_machine": machine}
    needs = [need for need in needs if not need.marker or need.marker.evaluate(on_board)]
    assert {need.name for need in needs} == {"psycopg"}
    assert any("binary" in need.extras for need in needs) == bundled


def test_the_constraints_pin_all_that_a_pile_needs_and_hold_nothing_else():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines[1:])
    for_piles = (EXTRAS[extra] for extra in EXTRAS.keys() - {"bench", "dev"})
    for line in (line for group in (PROJECT["dependencies"], *for_piles) for line in group):
        need = Requirement(line)
        assert pins.get(canonicalize_name(need.name), "0") in need.specifier, "make constraints"
