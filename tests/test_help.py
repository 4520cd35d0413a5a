"""Each command's help. An old Typer fails here first."""

import pytest

from chargecard.cli.main import _COMMANDS


@pytest.mark.parametrize("command", ["", *_COMMANDS, "rig conform", "card issue", "ledger export"])
def test_help_is_shown(cli, command):
    outcome = cli(*command.split(), "--help")
    assert (outcome.status, "Usage" in outcome.out) == (0, True)
