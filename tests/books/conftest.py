import pytest

from billing.ledger.store import Ledger
from tests.books.support import Pile
from tests.issuing.conftest import desk, ledger  # noqa: F401
from tests.service.conftest import card  # noqa: F401


@pytest.fixture
def pile(tmp_path):
    with Pile(tmp_path, settings={"cards": {"prepay_amount": "50"}}) as made:
        yield made


@pytest.fixture
def chains(tmp_path):
    """Piles A and B in one database, as a centre holds them."""
    url = f"sqlite:///{tmp_path}/ledger.db"
    with Ledger.open(url, "A") as one, Ledger.open(url, "B") as other:
        yield one, other
