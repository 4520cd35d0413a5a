"""A mistake in a file or on the command line gets one line that says what to do."""

import re
from pathlib import Path

import pytest
from pydantic import ValidationError

from chargecard import mistakes
from chargecard.errors import UsageError
from chargecard.settings import Settings, parse_settings
from tests.messages.conftest import SETTINGS
from tests.messages.prose import ROOT

JARGON = re.compile(r"Input should|[Vv]alid \w+,|\^\[|pattern|instance|right kind|[╭│]")


def every_setting(place=()):
    for name in mistakes.names_at(Settings, place):
        yield (*place, name)
        yield from every_setting((*place, name))


def complaint(place, value):
    values = {"reader": {"port": "tty"}, "tariff": {"file": "t"}}
    table = values
    for name in place[:-1]:
        table = table.setdefault(name, {})
    table[place[-1]] = value
    try:
        parse_settings(values, Path())
    except UsageError as error:
        return str(error)
    return None


def test_a_typo_in_any_setting_is_named():
    places = [place for place in every_setting() if place[:-1] != ("reader",)]
    assert len(places) > 70
    for *section, key in places:
        typo = (*section, key + key[-1])
        assert complaint(typo, 1) == f"{'.'.join(typo)} is not a setting; did you mean {key}?"


def test_no_value_of_any_setting_brings_out_jargon():
    values = ("秘密 一", "", -1, 10**30, True, [], ["秘密"], {"a": 1}, float("nan"))
    said = {complaint(place, value) for place in every_setting() for value in values} - {None}
    assert len(said) > 150
    assert [line for line in said if JARGON.search(line) or "秘密" in line] == []


def test_every_pattern_has_its_words():
    for path in (ROOT / "chargecard").rglob("*.py"):
        assert not re.search(r"""pattern=r?f?["']""", path.read_text("utf-8")), path


def test_a_kind_of_mistake_that_has_no_words_is_still_named():
    error = ValidationError.from_exception_data(
        "x", [{"type": "url_type", "loc": ("a", 0), "input": 1}]
    )
    assert mistakes.explain(error.errors()[0]) == "a[1]: it is not a value of the right kind"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('reader.prot = "tty"', "reader.prot is not a setting; did you mean port?"),
        ('reader.driver = "dcp"', "reader.port is missing; add it"),
        (SETTINGS + 'pile.id = "一号桩"', "pile.id: use up to 40 English letters, digits and _"),
        (SETTINGS + "pile.id = 1", "pile.id: give text in quotes"),
        (SETTINGS + 'pile.pairing = "strickt"', "choices; did you mean strict?"),
        (SETTINGS + "pile.sam_slots = [9]", "pile.sam_slots[1]: it must be 8 or less"),
        (SETTINGS + 'listen = "x"', "listen is not a setting; it belongs under [api]"),
        (SETTINGS + "[pile]\n[pile]", "line 4: not valid TOML; this key or section is there"),
        (SETTINGS + "[pile", "line 3: not valid TOML; write a section's name as [name]"),
        (SETTINGS + 'pile.id = "P1\n', "line 3: not valid TOML; close each quote"),
        ("[", "line 1: not valid TOML"),
    ],
)
def test_settings(refusal, tmp_path, text, words):
    (tmp_path / "c.toml").write_text(text, encoding="utf-8")
    assert words in refusal("serve", "--config", tmp_path / "c.toml")


def test_a_typo_in_other_files(cli, refusal, pile):
    Path("t.toml").write_text('timezone = "UTC"\nbands.flat.electricity = "1"\nfees.strat = "1"')
    assert refusal("tariff", "check", "t.toml").endswith("key 'strat'; did you mean start?")
    Path("s.scenario").write_text("card a purse balanse=5\ntap a")
    assert refusal("rig", "run", "s.scenario").endswith("did you mean balance?")
    for text, words in {
        "tap prse": "did you mean purse?",
        "reader dialet=c2\ntap purse": "did you mean dialect?",
        "card a purse serial=12\ntap a": "give at least 10 bytes, of 2 hex digits each",
    }.items():
        Path("s.scenario").write_text(text)
        assert refusal("rig", "run", "s.scenario").endswith(words)
    Path("l.csv").write_text("crad,note\n0A00B001,x\n")
    assert "if 'crad' is, correct" in refusal("lists", "import", "l.csv", "--list", "allowed")
    Path("l.csv").write_text("card,list\n0A00B001,blokced\n")
    assert refusal("lists", "import", "l.csv").endswith("did you mean blocked?")
    Path("l.csv").write_text("card,expirse\n0A00B001,2030-01-01\n")
    imported = cli("lists", "import", "l.csv", "--list", "allowed")
    assert "expirse (did you mean expires?)" in imported.out
    top_up = ("card", "top-up", "1", "--keys", "k.toml")
    Path("k.toml").write_text(f'purchse = "{"AB" * 16}"')
    assert refusal(*top_up) == "k.toml: unknown key 'purchse'; did you mean purchase?"
    Path("k.toml").write_text(f'{"AB" * 16} = "tac"')
    assert "AB" not in refusal(*top_up)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("crad", "there is no command 'crad'; did you mean card?"),
        ("card topup", "there is no command 'topup'; did you mean top-up?"),
        ("--verison", "there is no option '--verison'; did you mean --version?"),
        ("decode --protocl dcp", "there is no option '--protocl'; did you mean --protocol?"),
        ("demo --xyz", "there is no option '--xyz'; see chargecard demo --help"),
        ("serve --config", "--config needs a value; see chargecard"),
        ("demo --json=1", "--json takes no value; see chargecard"),
        ("card top-up", "YUAN is missing; add it, or see chargecard card top-up --help"),
        ("card top-up 5 --config c", "--keys is missing; add it, or see chargecard card top-up"),
        ("card top-up -5", "a number here cannot be negative; see chargecard card top-up --help"),
        ("card issue --by card", "--by: use one of cash, transfer"),
        ("card issue --wait x", "--wait: give a whole number, such as 2"),
        ("card issue --wait 9999", "--wait: give a number from 0 to 3600"),
        ("card issue --config c by mistake", "'by mistake' is not expected here; put text with"),
        ("--lang zh card top-up 5", "请把 --lang 写在命令之后"),
        ("card --lang zh top-up 5", "请把 --lang 写在命令之后"),
        ("ledger --", "the command is missing; see chargecard ledger --help"),
    ],
)
def test_the_command_line(refusal, line, words):
    assert refusal(*line.split()).startswith(words)


@pytest.mark.parametrize("arguments", [[], ["card"]])
def test_no_arguments_still_get_the_help(cli, arguments):
    outcome = cli(*arguments)
    assert (outcome.out.count("Usage:"), outcome.err) == (1, "")
