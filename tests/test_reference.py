"""The reference pages name all that the product has, and their examples run."""

import re
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest

from billing.books.accounts import Account
from billing.session import Scheme, SessionFlag, State
from billing.tariff import load_tariff
from chargecard.rig.language import FORMS
from chargecard.settings import Section, Settings
from chargecard.sim.dcp import DcpOptions
from chargecard.sim.faults import FaultKind
from chargecard.sim.judge import Offence
from chargecard.sim.options import HABITS
from chargecard.sim.sam8.options import Options as Sam8Options

DOCS = Path(__file__).parents[1] / "docs"
READER_OPTIONS = [field.name for shape in (DcpOptions, Sam8Options) for field in fields(shape)]


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


def examples(name, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page(name), re.M | re.S)
    assert found
    return found


def missing(names, text):
    return [name for name in names if not re.search(rf"[`:]{re.escape(name)}[` =]", text)]


def sections(model, path=()):
    """Each section of the settings file, with its keys."""
    keys = []
    for name, field in model.model_fields.items():
        kind = next(iter(get_args(field.annotation)), field.annotation)
        if isinstance(kind, type) and issubclass(kind, Section):
            yield from sections(kind, (*path, name))
        elif name not in ("purse", "mifare"):  # these are in cards.md
            keys.append(name)
    if path:
        yield ".".join(path), keys


@pytest.mark.parametrize(("section", "keys"), dict(sections(Settings)).items())
def test_each_setting_stands_under_its_section(section, keys):
    text = page("settings.md").partition(f"## `[{section}]`")[2].partition("\n## ")[0]
    assert missing(keys, text) == []


@pytest.mark.parametrize(
    ("name", "names"),
    {
        "payments.md": [*Scheme, *State, *SessionFlag],
        "emulator.md": [*FaultKind, *Offence, *HABITS, *READER_OPTIONS],
        "rig.md": list(FORMS),
        "books.md": [account.rpartition(":")[2] for account in Account],
    }.items(),
)
def test_a_page_names_every_value(name, names):
    assert missing(names, page(name)) == []


def test_the_example_tariff_loads(tmp_path):
    path = tmp_path / "tariff.toml"
    path.write_text(examples("tariffs.md", "toml")[0])
    assert load_tariff(path).zone.key == "Asia/Shanghai"


def test_the_example_purse_prints_what_its_remark_says(capsys):
    [code] = examples("cards.md", "python")
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]


def test_the_example_bench_meets_its_fault():
    [code] = examples("emulator.md", "python")
    exec(code, names := {})
    assert names["control"].report()["fired"] == {"reply_damaged": 1}


def test_the_example_for_the_fixtures_passes(request):
    exec(examples("rig.md", "python")[0], names := {})
    test = names["test_five_yuan_buy_five_kwh"]
    test(*map(request.getfixturevalue, test.__code__.co_varnames[: test.__code__.co_argcount]))
