import json

import pytest

from billing.ledger.store import Ledger
from tests.billing.samples import write_settings


@pytest.fixture
def ledger(tmp_path):
    with Ledger.open(f"sqlite:///{tmp_path}/ledger.db", "P0001") as opened:
        yield opened


@pytest.fixture
def lists(cli, tmp_path):
    config = write_settings(tmp_path)
    return lambda *arguments: cli("lists", *arguments, "--config", config)


@pytest.fixture
def cards(lists):
    return lambda *options: [
        row["card"] for row in json.loads(lists("show", "--json", *options).out)["cards"]
    ]
