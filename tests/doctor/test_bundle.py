import base64
import json
import re

import pytest

from chargecard.cards.keys import KEY_NAMES
from chargecard.diagnose.bundle import write_bundle
from chargecard.diagnose.findings import found
from chargecard.sim.builtin import TEST_KEYS, make_card
from tests.doctor.support import at_stopped, bench_of, by_settings, settings_in
from tests.service.support import Site, number

PIN, PASSWORD = "73915286", "Tr0ub4dor-horse"


def spellings(secret):
    for data in (secret, secret[::-1]):
        yield from (data.hex(), str(int.from_bytes(data)), repr(data)[2:-1], str(list(data)))
        yield base64.b64encode(data).decode().rstrip("=")
        yield data.hex().encode().hex()


def squeezed(text):
    return re.sub(r"0x|[\W_]", "", text.lower())


def leaks(text, secrets):
    text = squeezed(text)
    wanted = (squeezed(spelling) for secret in secrets for spelling in spellings(secret))
    return [spelling for spelling in wanted if len(spelling) > 5 and spelling in text]


def bundled(tmp_path, report, settings):
    write_bundle(path := tmp_path / "support.json", report, settings, "zh", 0)
    return path.read_text(encoding="utf-8")


@pytest.mark.sampled
@pytest.mark.parametrize("driver", ["dcp", "zlg600a", "zsn603", "sam8", "pcsc"])
@pytest.mark.parametrize("kind", ["purse-pin", "m1-value"])
def test_no_key_pin_or_card_number_is_in_the_bundle_in_any_spelling(tmp_path, driver, kind):
    more = {"pin": PIN} if kind == "purse-pin" else {}
    card, uid = make_card(kind, uid="A7C3E59B", **more), bytes.fromhex("A7C3E59B")
    stranger = make_card("m1-blank", uid="04D9B6F1C87A5E")
    cards = {"purse": {"needs_pin": True}}
    with Site(tmp_path, bench=bench_of(driver), settings={"cards": cards}) as site:
        site.put_on_list("allowed", uid[::-1].hex().upper())
        site.tap(stranger)
        site.plug()
        site.bay.present(card)
        site.run(2)
        for question in site.of_type("pin_required"):
            site.post("pin", request=question["request"], pin=PIN)
        site.run(2)
        site.lift()
        site.stop(5000, after_s=50)
        said = f"{uid.hex(':')} | {uid.hex(' ').upper()} | {int.from_bytes(uid)} | {uid!r}"
        site.pile.store.note("reader_offline", cause=said, later_field=number(card))
        site.run(1)
        site.bay.present(card)
        if site.bench.cable:
            site.fault("reply_damaged", operation="activate")
        report = at_stopped(site, card=number(stranger))
        report.findings.append(found("reader_dropped", detail=f"{number(card)} 0x{uid.hex()}"))
        text = bundled(tmp_path, report, site.settings)

    secrets = [uid, stranger.uid, bytes.fromhex(number(card))[-8:], bytes.fromhex(PIN)]
    secrets += [PIN.encode(), *(TEST_KEYS[name] for name in KEY_NAMES)]
    if kind == "m1-value":
        secrets.append(bytes.fromhex(card.dump()["blocks"][7])[:6])
    else:
        secrets += card.memory.keys.values()
    assert leaks(repr(report), secrets[:3]), "the search must be able to find them"
    assert leaks(text, secrets) == []
    content = json.loads(text)
    assert content["sessions"][0]["card"].endswith("****" + number(card)[-4:])
    assert content["sessions"][0]["amount"] == "5.00"
    assert len(content["frames"]) > 100
    assert "card_refused" in {event["type"] for event in content["events"]}


def test_no_password_from_the_settings_is_in_the_bundle(tmp_path):
    settings = settings_in(
        tmp_path,
        {"port": f"rfc2217://me:{PASSWORD}@127.0.0.1:1?pass={PASSWORD}", "key": PASSWORD},
        ledger={"url": f"postgresql://me:{PASSWORD}@127.0.0.1/fleet"},
    )
    text = bundled(tmp_path, by_settings(bench_of(), settings), settings)
    assert leaks(text, [PASSWORD.encode()]) == []
    assert "rfc2217://" in text
