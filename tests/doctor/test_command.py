import json
import os
import re
import select
import string
import subprocess
import sys
from pathlib import Path

import pytest

from chargecard import diagnose
from chargecard.diagnose.findings import texts
from chargecard.service.refusals import MESSAGES_ZH, Refusal
from tests.service.process import Service, wait_for, write_settings

CHINESE = re.compile("[\u4e00-\u9fff]")


@pytest.fixture
def emulator(tmp_path):
    link = tmp_path / "tty"
    command = ["-m", "chargecard", "sim", "--link", link, "--present", "purse-locked"]
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL) as process:
        try:
            wait_for(link.exists)
            yield link
        finally:
            process.terminate()


def found_by(outcome):
    return {each["code"]: each["values"] for each in json.loads(outcome.out)["findings"]}


@pytest.mark.long
def test_field_case_9_the_doctor_names_the_service_or_asks_it(cli, tmp_path, emulator):
    assert "card_locked" in found_by(cli("doctor", "--port", emulator, "--json"))
    settings, bundle = write_settings(tmp_path), tmp_path / "support.json"
    with Service(settings) as service:
        settings.write_text(settings.read_text().replace(":0", f":{service.port}"))
        service.wait_for_health()

        held = cli("doctor", "--port", emulator, "--json")
        assert (held.status, list(found_by(held))) == (1, ["port_held_by_service"])
        assert found_by(held)["port_held_by_service"]["pid"] == service.process.pid

        asked = cli("doctor", "--config", settings, "--json", "--bundle", bundle)
        assert {"service_runs", "sam_ok", "card_locked", "ledger_ok"} <= set(found_by(asked))
        assert service.token not in bundle.read_text() + asked.out

        (tmp_path / "api.token").write_text("another")
        rival = os.open(emulator, os.O_RDONLY | os.O_NOCTTY)
        findings = found_by(cli("doctor", "--config", settings, "--json"))
        os.close(rival)
        assert "service_token_wrong" in findings
        assert findings["port_shared"]["pid"] == os.getpid()


def test_field_case_9_nothing_is_sent_on_a_port_that_a_program_holds_without_a_lock(cli):
    master, slave = os.openpty()
    waits = [sys.executable, "-c", "input()"]
    with subprocess.Popen(waits, stdin=subprocess.PIPE, pass_fds=[slave]) as holder:
        outcome = cli("doctor", "--port", os.ttyname(slave), "--json")
        holder.communicate(b"\n")
    assert found_by(outcome)["port_held"]["pid"] == holder.pid
    assert select.select([master], [], [], 0)[0] == []
    os.close(master)
    os.close(slave)


@pytest.mark.parametrize(
    ("locale", "options", "chinese"),
    [("zh_CN.UTF-8", [], True), ("C", [], False), ("zh_CN.UTF-8", ["--lang", "EN"], False)],
)
def test_the_language_follows_the_locale(cli, tmp_path, monkeypatch, locale, options, chinese):
    monkeypatch.setenv("LC_ALL", locale)
    outcome = cli("doctor", "--port", tmp_path / "{0}[red]\x1b[2J", *options)
    assert (outcome.status, bool(CHINESE.search(outcome.out))) == (1, chinese)
    assert "{0}[red]?[2J" in outcome.out


def test_wrong_arguments_get_one_line_and_change_nothing(cli, tmp_path):
    settings = write_settings(tmp_path)
    before = settings.read_text()
    for arguments in (
        ["--port", " "],
        ["--card", "0A00B001"],
        ["--config", settings, "--card", "1.23457E+19"],
        ["--config", tmp_path / "absent.toml"],
        ["--config", settings, "--bundle", settings],
        ["--config", settings, "--bundle", tmp_path / "absent" / "file"],
    ):
        outcome = cli("doctor", *arguments)
        assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert settings.read_text() == before


def test_every_trouble_has_a_cause_and_a_cure_in_both_languages():
    def names(lines):
        return {name for line in lines for _, name, _, _ in string.Formatter().parse(line) if name}

    for code, entry in texts()["finding"].items():
        assert names(entry["en"]) == names(entry["zh"]), code
        assert entry["check"] in texts()["words"]["zh"], code
        if entry["level"] in ("warning", "failed"):
            assert [bool(line) for line in entry["en"]] == [True] * 3, code
            assert [bool(CHINESE.search(line)) for line in entry["zh"]] == [True] * 3, code
    assert set(texts()["refusal"]) == set(MESSAGES_ZH) == set(Refusal)


def test_every_finding_in_the_source_has_its_words():
    source = "".join(path.read_text() for path in Path(diagnose.__file__).parent.glob("*.py"))
    used = set(re.findall(r'(?:found|Stop)\(\s*"(\w+)"', source))
    assert len(used) > 50
    assert used <= set(texts()["finding"])


@pytest.mark.long
def test_the_doctor_imports_nothing_posix_only():
    # pyserial picks its own backend by platform, so it is loaded before the modules are hidden.
    script = (
        "import sys, serial.tools.list_ports, getpass\n"
        "sys.modules.update(dict.fromkeys(['fcntl', 'termios', 'tty', 'pty', 'grp', 'pwd']))\n"
        "import chargecard.cli.doctor, chargecard.diagnose.bundle, chargecard.api.token_file"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
