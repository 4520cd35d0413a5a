"""Fixtures for pytest. It loads this at every start, so the rest is imported only when used."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from chargecard.rig.fixture_pile import FixturePile
    from chargecard.rig.live import LiveReader, LiveService
    from chargecard.sim.bay import VirtualCard


@pytest.fixture
def chargecard_driver() -> str:
    """The reader family of the other fixtures. Override or parametrise it."""
    return "dcp"


@pytest.fixture
def chargecard_settings() -> dict[str, dict[str, Any]]:
    """Sections of the settings for `chargecard_pile` and `chargecard_service`. Override it."""
    return {}


@pytest.fixture
def chargecard_card() -> Callable[..., VirtualCard]:
    """Makes a virtual card: `chargecard_card("purse", yuan="5.00")`, or `balance=500` in fen."""
    from chargecard.sim.builtin import make_card

    return make_card


@pytest.fixture
def chargecard_pile(
    chargecard_driver: str,
    chargecard_settings: dict[str, dict[str, Any]],
    tmp_path_factory: pytest.TempPathFactory,
) -> Iterator[FixturePile]:
    """The service on an emulated reader, in this thread, under a simulated clock."""
    from chargecard.rig.fixture_pile import FixturePile
    from chargecard.sim.bench import Bench
    from chargecard.sim.builtin import make_sam

    bench = Bench(chargecard_driver, sams={slot: make_sam(slot) for slot in (1, 2)})
    folder = tmp_path_factory.mktemp("chargecard")
    with FixturePile(folder, settings=chargecard_settings, bench=bench) as pile:
        yield pile


@pytest.fixture
def chargecard_reader(
    chargecard_driver: str, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[LiveReader]:
    """An emulated reader on the pseudo-terminal `port`, with its `control`."""
    from chargecard.rig.live import live_reader

    with live_reader(chargecard_driver, tmp_path_factory.mktemp("chargecard") / "reader") as reader:
        yield reader


@pytest.fixture
def chargecard_service(
    chargecard_reader: LiveReader, chargecard_settings: dict[str, dict[str, Any]]
) -> Iterator[LiveService]:
    """A healthy `chargecard serve` on `chargecard_reader`, with its `url` and `token`."""
    from chargecard.rig.live import live_service

    folder = Path(chargecard_reader.port).parent
    with live_service(chargecard_reader, folder, chargecard_settings) as service:
        yield service
