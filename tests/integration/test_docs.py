"""The pages say what the service does."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from chargecard.api import models
from chargecard.service.refusals import Refusal
from chargecard.settings import load_settings
from tests.integration.example_pile import ROOT

GUIDE = (ROOT / "docs/controller.md").read_text()
REFERENCE = (ROOT / "docs/api.md").read_text()


def blocks(text, *languages):
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", text, re.M | re.S)


def test_the_reference_names_every_route_field_and_metric(site):
    paths = site.http.get("/openapi.json").json()["paths"]
    routes = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    documented = set(re.findall(r"^\| `((?:GET|POST|PUT) /\S+)`", REFERENCE, re.M))
    assert documented == {each for each in routes if not re.search("/v1/(page|diagnos)", each)}
    answers = (models.ConnectorAnswer, models.SessionAnswer, models.BillLine, models.HealthAnswer)
    names = [
        n for each in answers for n in each.model_json_schema(mode="serialization")["required"]
    ]
    names += re.findall(r"^# TYPE (\S+)", site.http.get("/v1/metrics").text, re.M)
    assert [name for name in (*names, *Refusal) if f"`{name}`" not in REFERENCE] == []


def test_the_reference_names_every_event_and_error_code():
    source = "".join(path.read_text() for path in (ROOT / "chargecard/service").rglob("*.py"))
    names = set(re.findall(r'(?:\.note|RequestRefused)\(\s*"(\w+)"', source))
    assert {"plugged", "no_session"} <= names
    assert [name for name in names if f"`{name}`" not in REFERENCE] == []


def test_the_image_s_settings_write_only_where_the_service_may():
    settings = load_settings(ROOT / "docker/chargecard.toml")
    assert settings.ledger.url == "sqlite:////var/lib/chargecard/ledger.db"
    assert settings.api.token_file.parent == Path("/var/lib/chargecard")
    assert settings.api.allow_remote


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_guide_s_c_function_stops_a_wrapping_meter_at_the_limit(tmp_path, make_site, card):
    site = make_site(pile={"meter_wrap_wh": 100_000})
    site.start(card, 99_000, target={"energy_wh": 1400})
    assert site.meter(99_900)["limit_wh"] == 100_400
    [(_, function)] = blocks(GUIDE, "c")
    calls = ", ".join(
        f"limit_reached({now}, 999000, 1004000, 1000000)" for now in (999999, 3999, 4000)
    )
    headers = "".join(f"#include <{name}.h>\n" for name in ("stdbool", "stdint", "stdio"))
    source = f'{headers}{function}int main(void) {{ printf("%d%d%d", {calls}); }}'
    subprocess.run(["cc", "-xc", "-", "-o", tmp_path / "a"], input=source, text=True, check=True)
    assert subprocess.check_output([tmp_path / "a"]) == b"001"
    assert site.meter(400)["reason"] == "EnergyLimitReached"
