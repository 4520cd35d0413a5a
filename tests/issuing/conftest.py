import pytest

from billing.ledger.store import Ledger
from chargecard.cli import reader_options
from chargecard.sim.bench import Bench
from tests.issuing.support import Counter
from tests.service.conftest import make_site, site  # noqa: F401


@pytest.fixture
def ledger(tmp_path):
    with Ledger.open(f"sqlite:///{tmp_path}/desk.db", "DESK1") as opened:
        yield opened


@pytest.fixture
def desk(ledger):
    return Counter(ledger)


@pytest.fixture
def pile_desk(site):  # noqa: F811
    """The tool beside a running pile, on its ledger, with a reader of its own."""
    with Ledger.open(site.settings.ledger.url, site.settings.pile.id) as opened:
        yield Counter(opened, clock=site.clock)


@pytest.fixture
def other_desk(tmp_path):
    with Ledger.open(f"sqlite:///{tmp_path}/other.db", "DESK2") as ledger:
        yield Counter(ledger)


@pytest.fixture
def lay(monkeypatch):
    def lay(card, driver="dcp"):
        bench = Bench(driver)
        if card:
            bench.bay.present(card)
        monkeypatch.setattr(reader_options, "connect", lambda *_, **__: bench.open())
        return bench

    return lay
