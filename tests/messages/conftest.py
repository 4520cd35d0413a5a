from pathlib import Path

import pytest

from chargecard import clock
from chargecard.cli import card_desk, reader_options
from chargecard.sim.builtin import TEST_PIN
from tests.books.support import Pile
from tests.issuing.support import KEY_FILE

SETTINGS = 'reader.port = "tty"\ntariff.file = "tariff.toml"\n'


@pytest.fixture
def pile(tmp_path, monkeypatch):
    """A pile and its desk, with chargecard.toml and keys.toml in the current folder."""
    monkeypatch.chdir(tmp_path)
    Path("chargecard.toml").write_text(SETTINGS)
    Path("keys.toml").write_text(KEY_FILE)
    Path("keys.toml").chmod(0o600)
    with Pile(tmp_path, settings={"cards": {"prepay_amount": "50"}}) as pile:
        monkeypatch.setattr(clock, "SystemClock", lambda: pile.clock)
        monkeypatch.setattr(reader_options, "connect", lambda *_, **__: pile.desk.bench.open())
        monkeypatch.setattr(card_desk, "_ask_pin", lambda: TEST_PIN)
        yield pile


@pytest.fixture
def refusal(cli):
    """The one line with which a command refuses its input."""

    def run(*arguments):
        outcome = cli(*arguments)
        assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1), outcome
        return outcome.err.removeprefix("chargecard: ").strip()

    return run
