import shutil

import pytest

from tests.issuing.support import KEY_FILE
from tests.ledger.make_fixture import write_fixture
from tests.service.process import write_settings


@pytest.fixture(scope="session")
def written_now(tmp_path_factory):
    """A fixture folder, as this version writes it."""
    folder = tmp_path_factory.mktemp("fixture")
    write_fixture(folder)
    return folder


@pytest.fixture
def path(written_now, tmp_path):
    """A copy of that ledger."""
    return shutil.copy(written_now / "ledger.db", tmp_path / "ledger.db")


@pytest.fixture
def ledger_command(cli, path, monkeypatch):
    """`chargecard ledger ARGUMENTS` in its folder, which also holds keys.toml."""
    monkeypatch.chdir(path.parent)
    settings = write_settings(path.parent)
    path.with_name("keys.toml").write_text(KEY_FILE)
    return lambda *arguments: cli("ledger", *arguments, "--config", settings)
