"""The clerk's commands, and the doctor's errors, in Chinese."""

import json
import re
import shlex
import sys
from pathlib import Path

import pytest
import typer

from billing.adjustment import Means, Remedy
from billing.books.facts import Event
from billing.metering import Flag
from billing.movement import Action, Outcome
from billing.session import Scheme, SessionFlag, State
from chargecard.cards.apdu import describe_status
from chargecard.cli import card, receipt
from chargecard.cli.language import say
from chargecard.sim.builtin import make_card
from chargecard.texts import load, translate
from tests.messages import prose

CHINESE = re.compile("[\u4e00-\u9fff]")
PHRASE = re.compile(r"[A-Za-z][a-z]+(?: [a-z]{2,})+")
MESSAGES = load("messages")
KEYS = "--keys keys.toml"
PURSE = "86000000000000000042"


def english_in(text):
    """Phrases that are left, other than the names of commands."""
    phrases = PHRASE.findall(re.sub("chargecard .* --help", "", text))
    return [each for each in phrases if each not in "".join(MESSAGES.values())]


def test_no_text_lacks_its_chinese():
    lacking = []
    for text, path in prose.english():
        chinese = translate(text.replace("{}", "'7'"), "zh")
        if not prose.NOT_SHOWN.fullmatch(text) and (
            english_in(chinese) or not CHINESE.search(chinese)
        ):
            lacking.append(f"{path.name}: {text}")
    assert lacking == [], "add these to chargecard/texts/messages.toml"


def test_no_code_lacks_its_chinese():
    kinds = (State, Scheme, SessionFlag, Flag, Action, Outcome, Remedy, Means, Event)
    codes = {str(code) for kind in kinds for code in kind} | set(receipt._FLAGS)
    codes |= {describe_status(status) for status in range(0x6200, 0x9500) if status >> 8 != 0x6C}
    assert [code for code in codes if not CHINESE.search(translate(code, "zh"))] == []


def test_each_message_is_recognised_and_keeps_its_values():
    for english, chinese in MESSAGES.items():
        names = re.findall(r"\{\w+\*?\}", english)
        for number, name in enumerate(names):
            assert name in chinese, english
            english, chinese = (each.replace(name, f"<{number}>") for each in (english, chinese))
        assert translate(english, "zh") == chinese


@pytest.mark.parametrize(
    ("english", "chinese"),
    [
        (
            "CREDIT FOR LOAD was refused with 9302: wrong MAC; no money was moved",
            "卡拒绝了 CREDIT FOR LOAD，状态字 9302：MAC 有误；没有资金变动",
        ),
        (
            "ledger my desk.db: the disk is full; free some space; then present the card and run"
            " the same command again, which moves no money twice",
            "磁盘已满；请清理空间；然后请放好此卡并重新运行同一条命令，不会重复扣款或入账",
        ),
        ("card 0A has no refund due for S1; see ledger statement", "卡 0A 在 S1 下没有应退款；"),
        ("a b.toml: cash is not a setting; remove it", "a b.toml：cash 不是配置项；请删除"),
        ("'{0}; a: {x}' is not a number; give yuan, such as 12.50", "'{0}; a: {x}' 不是数字；"),
        ("it failed to open", "it failed to open"),
        ("a: " * 300 + "b", "a：a："),
    ],
    ids=lambda text: text[:20],
)
def test_causes_are_translated_and_values_are_not(english, chinese):
    assert chinese in translate(english, "zh")


def test_every_card_command_takes_the_option():
    for command in typer.main.get_command(card.app).commands.values():
        assert any("--lang" in each.opts for each in command.params), command.name


@pytest.mark.long
def test_a_clerks_day_has_no_english(cli, pile):
    def run(line, status=0):
        outcome = cli(*shlex.split(line), "--lang", "zh")
        said = outcome.out + outcome.err
        assert (outcome.status, english_in(said)) == (status, []), said
        assert CHINESE.search(said) and not re.search(r"\b[A-Z][a-z]{2}|[a-z]_[a-z]", said), said
        return said

    purse = make_card("purse-prepay", serial=bytes.fromhex(PURSE))
    pile.drive_off(purse, 20)
    assert "读卡器上没有卡；没有资金变动" in run(f"card top-up 5 {KEYS} --wait 0", 1)
    pile.desk.bay.present(make_card("m1-blank", uid="0A00B001"))
    run(f"card top-up 5 {KEYS}", 1)
    run(f"card issue --balance 100 {KEYS}")
    printed = run(f"card top-up 500 {KEYS}")
    assert printed.startswith("卡 0A00B001 已充值 500.00 元，余额 600.00 元。卡操作单号 M")
    assert "现金" in run(f"ledger show {re.search('M[0-9A-F]{16}', printed)[0]}")
    run(f"card reverse --reason 输错 {KEYS}")
    run(f"card inspect --config chargecard.toml {KEYS}")
    run(f"card unlock {KEYS}", 1)
    run(f"card top-up 五十 {KEYS}", 2)
    run("card top-up 5", 2)
    run("card top-up 5 --kyes keys.toml", 2)
    run("card write-off 0A00B001 --reason 无", 1)
    assert "应退款" in run("ledger outstanding")
    assert "已用现金退款 10.00 元" in run(f"card refund {PURSE} --by cash --amount 10")
    pile.desk.bay.present(purse)
    run(f"card refund {KEYS}")
    run("card inspect --config chargecard.toml")
    for report in (f"statement {PURSE}", "books", "list", "settlement -o 1.csv", "totals"):
        run(f"ledger {report}")
    run(f"ledger show {pile.sessions()[0].id}")
    assert "账面现金为 90.00 元，实点 80.00 元" in run("ledger close 2026-01-05 --counted 80", 2)
    assert "短款 10.00 元" in run("ledger close 2026-01-05 --counted 80 --reason 找错")
    run("ledger close 2026-01-05")
    assert say("Receipt") == "Receipt"


def test_json_has_no_language(cli, pile):
    pile.desk.bay.present(make_card("m1-value"))
    for line in ("card inspect --config chargecard.toml --json", "ledger books --json"):
        assert json.loads(cli(*line.split(), "--lang", "zh").out) == json.loads(
            cli(*line.split()).out
        )


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("terminal", "options", "chinese"),
    [(True, [], True), (False, [], False), (True, ["--lang", "EN"], False)],
)
def test_the_locale_counts_only_at_a_terminal(cli, pile, monkeypatch, terminal, options, chinese):
    monkeypatch.setenv("LC_ALL", "zh_CN.UTF-8")
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: terminal)
    for line in ("ledger outstanding", "ledger books -o a.csv", "card collect x", "card issue -x"):
        outcome = cli(*line.split(), *options)
        assert bool(CHINESE.search(outcome.out + outcome.err)) == chinese, line
    assert not CHINESE.search(Path("a.csv").read_text("utf-8") + cli("ledger", "export").out)


def test_a_question_is_asked_in_chinese(cli, pile, monkeypatch):
    asked = []
    for stream in (sys.stdin, sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True)
    monkeypatch.setattr(typer, "confirm", lambda question, err: asked.append(question))
    outcome = cli("card", "top-up", "5000", *KEYS.split(), "--lang=zh")
    assert asked == ["5,000.00 元金额较大。确定存入卡内吗？"]
    assert (outcome.status, outcome.err) == (1, "chargecard: 未确认；没有资金变动\n")


def test_the_doctor_explains_settings_in_chinese(cli, refusal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    doctor = ("doctor", "--config", "c.toml", "--lang", "zh")
    assert refusal(*doctor) == "无法读取 c.toml：文件或文件夹不存在；请检查路径"
    Path("c.toml").write_text('reader.prot = "tty"\ntariff.file = "t.toml"')
    assert refusal(*doctor) == "c.toml：reader.prot 不是配置项；是否想写 port？"
    Path("c.toml").write_text('reader = { port = "tty", buad = 9600 }\ntariff.file = "t.toml"')
    Path("t.toml").write_text('timezone = "UTC"\nbands.flat.electricty = "1"')
    report = cli(*doctor).out
    assert "dcp 驱动没有 'buad' 这个选项；是否想写 baud？" in report
    assert "bands.flat：无法识别键 'electricty'；是否想写 electricity？" in report
