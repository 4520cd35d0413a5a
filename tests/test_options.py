"""The options that every command shares."""

import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_version_is_the_projects(cli):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    shown = cli("--version")
    assert (shown.status, shown.out) == (0, f"chargecard {project['version']}\n")


@pytest.mark.parametrize("command", ["", "serve", "sim", "card top-up", "ledger central create"])
def test_h_is_help(cli, command):
    short = cli(*command.split(), "-h")
    assert (short.status, short.out) == (0, cli(*command.split(), "--help").out)


@pytest.mark.parametrize(
    ("line", "offered"),
    [("le", "ledger"), ("ledger bo", "books"), ("card top-up 5 --ke", "--keys")],
)
@pytest.mark.parametrize("shell", ["bash", "zsh"])
def test_tab_completes_commands_and_options(cli, monkeypatch, shell, line, offered):
    monkeypatch.setenv("_CHARGECARD_COMPLETE", f"complete_{shell}")
    words = "COMP_WORDS" if shell == "bash" else "_TYPER_COMPLETE_ARGS"
    monkeypatch.setenv(words, f"chargecard {line}")
    monkeypatch.setenv("COMP_CWORD", str(len(line.split())))
    assert offered in cli().out


def test_settings_come_from_the_option_then_the_environment_then_the_folder(
    cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    missing = cli("ledger", "list")
    assert missing.status == 2
    assert "no chargecard.toml in this folder" in missing.err
    for name in ("chargecard.toml", "environment.toml", "option.toml"):
        Path(name).write_text("[")
    assert "chargecard.toml" in cli("ledger", "list").err
    monkeypatch.setenv("CHARGECARD_CONFIG", "environment.toml")
    assert "environment.toml" in cli("ledger", "list").err
    assert "option.toml" in cli("ledger", "list", "--config", "option.toml").err


def test_a_command_that_needs_no_settings_looks_for_none(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("chargecard.toml").write_text("[")
    monkeypatch.setenv("CHARGECARD_CONFIG", "chargecard.toml")
    assert "chargecard.toml" not in cli("card", "inspect", "--port", "absent").err


def test_settings_in_the_folder_that_the_environment_hides_are_named(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("chargecard.toml", "pile.toml"):
        Path(name).write_text("[")
    monkeypatch.setenv("CHARGECARD_CONFIG", "pile.toml")
    assert "warning: CHARGECARD_CONFIG names pile.toml" in cli("ledger", "list").err
    assert "警告" in cli("ledger", "list", "--lang", "zh").err
    assert "warning" not in cli("ledger", "list", "--config", "pile.toml").err
    monkeypatch.setenv("CHARGECARD_CONFIG", str(tmp_path / "chargecard.toml"))
    assert "warning" not in cli("ledger", "list").err


def test_the_doctor_finds_the_settings_when_a_card_needs_them(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "--config FILE" in cli("doctor", "--card", "6177").err
    Path("chargecard.toml").write_text("[")
    assert "chargecard.toml" in cli("doctor", "--card", "6177").err
