"""The guides' commands, typed into a shell as printed. Only the ports differ."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.test_manual import FENCED, ROOT, read

BY_TIME_OF_DAY = ("amount", "debited", "balance_after", "limit_wh")
END_OF_OUTPUT = "@@"
PREAMBLE = """
trap 'kill $(jobs -p) || true; wait' EXIT
wait_until() { JOB=$!; until "$@"; do kill -0 $JOB; sleep 0.1; done; }
"""
HEALTHY = "wait_until curl -sf --noproxy '*' -o /dev/null http://127.0.0.1:8600/v1/health\n"

needs_a_shell = pytest.mark.skipif(
    not all(map(shutil.which, ("bash", "curl", "jq"))), reason="needs bash, curl and jq"
)
both_languages = pytest.mark.parametrize("folder", ["docs", "docs/zh"])


def with_waits(commands):
    """A person waits for a program that was started with `&`."""
    commands = re.sub(r"(?m)^chargecard init .*\n", r"\g<0>use_a_free_port\n", commands)
    commands = re.sub(r"(?m)^chargecard sim .*&\n", r"\g<0>wait_until test -e reader\n", commands)
    return re.sub(r"(?m)^chargecard serve .*&\n", rf"\g<0>{HEALTHY}", commands)


def with_settings(toml):
    """Adds the keys to their sections, and restarts the service."""
    script = ""
    for section, *keys in map(str.splitlines, toml.strip().split("\n\n")):
        script += f"grep -qxF '{section}' chargecard.toml || echo '{section}' >> chargecard.toml\n"
        script += "".join(f"sed -i '/^\\{section}$/a {key}' chargecard.toml\n" for key in keys)
    return script + with_waits("kill $JOB; wait $JOB || true\nchargecard serve 2> service.log &\n")


def follow(guide, folder):
    """What the shell printed before each of the guide's JSON answers, and after the last."""
    forms = {"sh": with_waits, "toml": with_settings, "json": lambda _: f"echo {END_OF_OUTPUT}\n"}
    script = "".join(forms[kind](code) for kind, code in FENCED.findall(guide) if kind in forms)
    with socket.socket() as api, socket.socket() as control:
        for printed, free in (("8600", api), ("8700", control)):
            free.bind(("127.0.0.1", 0))
            script = re.sub(rf"\b{printed}\b", str(free.getsockname()[1]), script)
        edit = f"sed -i s/:8600/:{api.getsockname()[1]}/ chargecard.toml"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    run = subprocess.run(
        ["bash", "-eu", "-c", PREAMBLE + script.replace("use_a_free_port", edit)],
        cwd=folder,
        env=os.environ | {"PATH": path, "LC_ALL": "C.UTF-8"},
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout.split(END_OF_OUTPUT)


def last_object(output):
    for start in reversed([match.start() for match in re.finditer("{", output)]):
        with suppress(ValueError):
            return json.loads(output[start:])
    raise AssertionError(f"no JSON ends {output!r}")


@pytest.mark.long
@needs_a_shell
@both_languages
def test_the_controller_s_calls_get_the_answers_shown(tmp_path, folder):
    guide = read(ROOT / folder / "controller.md")
    shown = [json.loads(code) for kind, code in FENCED.findall(guide) if kind == "json"]
    assert len(shown) >= 7
    for expected, output in zip(shown, follow(guide, tmp_path)[:-1], strict=True):
        answer = last_object(output)
        assert expected.keys() <= answer.keys()
        fixed = {key: value for key, value in expected.items() if key not in BY_TIME_OF_DAY}
        assert fixed.items() <= answer.items()


@pytest.mark.long
@needs_a_shell
@pytest.mark.parametrize(
    ("folder", "locked", "refused"),
    [
        ("docs", "Terminal 990000000099", "was refused at"),
        ("docs/zh", "终端 990000000099", "被拒绝"),
    ],
    ids=["docs", "docs/zh"],
)
def test_the_technician_s_practice_finds_the_locked_card(tmp_path, folder, locked, refused):
    [output] = follow(read(ROOT / folder / "field-guide.md"), tmp_path)
    assert locked in output
    assert refused in output
    assert json.loads((tmp_path / "support.json").read_text(encoding="utf-8"))


def test_the_vendor_s_scenario_passes(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (_, scenario), (_, commands), *_ = FENCED.findall(read(ROOT / "docs/test-rig.md"))
    Path("mine.scenario").write_text(scenario)
    assert [cli(*line.split()[1:]).status for line in commands.splitlines()] == [0, 0]
    assert 'failures="0"' in Path("results.xml").read_text()
