"""What holds for every page of the manual."""

import re
from functools import cache
from pathlib import Path

import pytest
from typer.main import get_command

from chargecard.cli.main import _COMMANDS, _build

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README*.md"), *(ROOT / "docs").rglob("*.md")])
CHINESE = [page for page in PAGES if "zh" in str(page.relative_to(ROOT))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
MOST_WORDS = 31_500

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def read(page):
    return page.read_text(encoding="utf-8")


def links(page):
    """Each as a file and an anchor."""
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCED.sub("", read(page))):
        name, _, anchor = target.partition("#")
        yield ((page.parent / name).resolve() if name else page), anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", read(page)), re.M)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@every_page
def test_every_link_leads_somewhere(page):
    broken = [
        f"{file}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    readme = ROOT / "README.md"
    assert set(PAGES) - {file for file, _ in links(readme)} == {readme}


@cache
def command_line(first_word):
    return get_command(_build([first_word]))


def unknown_words(line):
    """The subcommands and options of a `chargecard` line that the program does not have."""
    words = re.sub(r"\"[^\"]*\"|'[^']*'", "TEXT", line).split()
    command = command_line(words[0] if words[0] in _COMMANDS else "")
    while words and hasattr(command, "commands") and re.fullmatch(r"[a-z][a-z-]*", words[0]):
        if words[0] not in command.commands:
            return words[:1]
        command = command.commands[words.pop(0)]
    if "COMMAND" in words:
        return []
    known = {name for each in command.params for name in (*each.opts, *each.secondary_opts)}
    options = re.findall(r"(?<![\w-])--?[a-z][\w-]*", " ".join(words))
    return [each for each in options if each not in {*known, "-h", "--help"}]


@every_page
def test_every_command_and_option_exists(page):
    text = read(page).replace("\\\n", "")
    code = [body for kind, body in FENCED.findall(text) if kind in ("sh", "console")]
    code += re.findall(r"`([^`]+)`", FENCED.sub("", text))
    lines = re.findall(
        r"(?:^|\$ |-- |bin/)chargecard +([^\s#&|<>][^\n#&|<>]*)", "\n".join(code), re.M
    )
    assert {line: words for line in lines if (words := unknown_words(line))} == {}


def test_a_wrong_command_or_option_is_noticed():
    assert unknown_words("card top-up 50 --keys keys.toml") == []
    assert unknown_words("card topup 50") == ["topup"]
    assert unknown_words("card top-up 50 --key keys.toml") == ["--key"]


def steps(page):
    """What the reader types. A translation may add `--lang zh`, and give reasons in Chinese."""
    code = [body for kind, body in FENCED.findall(read(page)) if kind != "text"]
    return [re.sub(r' --lang zh|(?<=--reason )".*"|/\*.*\*/', "", body) for body in code]


@pytest.mark.parametrize("name", ["clerk.md", "controller.md", "field-guide.md"])
def test_a_translation_has_the_steps_of_its_original(name):
    assert steps(ROOT / "docs/zh" / name) == steps(ROOT / "docs" / name)


def test_the_english_manual_does_not_grow():
    assert sum(len(read(page).split()) for page in PAGES if page not in CHINESE) <= MOST_WORDS
