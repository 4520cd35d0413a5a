"""The doctor and its bundle name the tariff in force, wherever it came from."""

import json

import pytest

from billing.fleet import pull
from billing.ledger.store import Ledger
from billing.tariff import parse_tariff
from chargecard.diagnose.bundle import write_bundle
from chargecard.diagnose.findings import Level
from chargecard.diagnose.tariff_in_force import check_tariff
from chargecard.rig.simulated import FLAT_TARIFF
from chargecard.sim.builtin import make_card
from tests.doctor.support import at_stopped, bench_of, by_settings, codes, settings_in, values
from tests.doctor.test_service import diagnose
from tests.service.support import Site

NEW = parse_tariff({"timezone": "UTC", "bands": {"new": {"electricity": "0.80066875"}}})


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path, bench=bench_of()) as site:
        yield site


def ledger_of(site):
    return Ledger.open(site.settings.ledger.url, site.settings.pile.id)


def publish(site):
    with ledger_of(site) as ledger, ledger.write() as transaction:
        transaction.save_tariff(NEW, 0)
        transaction.remember(pull.TARIFF, {"version": 1, "digest": NEW.digest})


@pytest.mark.parametrize("source", ["api", "fleet"])
def test_a_replacement_is_named_until_the_file_is_edited(site, tmp_path, source):
    if source == "fleet":
        publish(site)
    site.pile.tariffs.replace(NEW)
    report = at_stopped(site)
    named = {"digest": NEW.digest[:12], "band": "new", "zone": "UTC"}
    assert values(report, f"tariff_{source}") == named

    write_bundle(path := tmp_path / "support.json", report, site.settings, "en", 0)
    bundle = json.loads(path.read_text("utf-8"))
    assert bundle["tariff"] == {"source": source, "digest": NEW.digest, "tariff": NEW.to_dict()}
    assert named in [finding["values"] for finding in bundle["findings"]]

    site.settings.tariff.file.write_text(FLAT_TARIFF.replace("flat", "edited"))
    assert values(at_stopped(site), "tariff_ok")["band"] == "edited"


def test_a_tariff_that_a_stopped_pile_has_pulled_is_the_one_that_it_starts_with(site, tmp_path):
    publish(site)
    site.host.close()
    settings = settings_in(tmp_path, fleet={"url": "postgresql://pile@127.0.0.1/fleet"})
    assert "tariff_fleet" in codes(by_settings(site.bench, settings))
    site.host.open()


def test_a_running_service_is_asked_and_an_edit_that_it_has_not_read_is_a_warning(site):
    site.run(1)
    site.settings.tariff.file.write_text(FLAT_TARIFF.replace("flat", "edited"))
    with ledger_of(site) as ledger:
        (finding,), _ = check_tariff(site.settings, ledger, diagnose(site).tariff, 0)
    assert (finding.level, finding.values["band"]) == (Level.WARNING, "flat")
    assert "重启服务" in finding.view("zh")["cure"]


def test_without_a_readable_ledger_the_file_is_not_said_to_be_in_force(tmp_path):
    settings = settings_in(tmp_path)
    (tmp_path / "ledger.db").write_bytes(b"damaged" * 1000)
    assert "tariff_unknown" in codes(by_settings(bench_of(), settings))


@pytest.mark.parametrize(
    ("fees", "kind", "low"), [("", "purse-empty", False), ("minimum = 900", "purse", True)]
)
def test_a_balance_is_judged_by_what_the_tariff_asks(tmp_path, fees, kind, low):
    settings, bench = settings_in(tmp_path, cards={"min_balance": "0"}), bench_of()
    settings.tariff.file.write_text(f'timezone = "UTC"\nbands.a.electricity = 0\n[fees]\n{fees}')
    bench.bay.present(make_card(kind))
    assert ("card_low_balance" in codes(by_settings(bench, settings))) == low
