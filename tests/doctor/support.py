"""The doctor on an emulated reader, under a simulated clock."""

from dataclasses import replace

from chargecard.diagnose.doctor import diagnose_pile, diagnose_port
from chargecard.diagnose.findings import Level
from chargecard.rig.simulated import FLAT_TARIFF
from chargecard.settings import parse_settings
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_sam

PORT = "/dev/ttyTEST"


def bench_of(driver="dcp", slots=(1,), **options):
    return Bench(driver, options=options, sams={slot: make_sam(slot) for slot in slots})


def by_port(bench, **wiring):
    port = PORT if bench.cable else bench.config.port
    return worded(diagnose_port(port, replace(bench.wiring, **wiring)))


def settings_in(folder, reader=None, **sections):
    (folder / "tariff.toml").write_text(FLAT_TARIFF)
    values = {"reader": {"port": PORT, **(reader or {})}, "tariff": {"file": "tariff.toml"}}
    return parse_settings(values | sections, folder)


def by_settings(bench, settings, **more):
    return worded(diagnose_pile(settings, bench.wiring, None, **more))


def at_stopped(site, **more):
    """The doctor while the site's service is down."""
    site.host.close()
    report = by_settings(site.bench, site.settings, **more)
    site.host.open()
    return report


def worded(report):
    """Every finding that a test meets must have all the values that its words need."""
    for finding in report.findings:
        assert finding.view("en")["message"] != finding.view("zh")["message"]
    return report


def codes(report):
    return [finding.code for finding in report.findings]


def failures(report):
    return [finding.code for finding in report.findings if finding.level is Level.FAILED]


def values(report, code):
    return next(finding.values for finding in report.findings if finding.code == code)
