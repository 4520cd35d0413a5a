"""The fuzz targets still run, and what fuzzing has found stays mended."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fuzz.seeds import SEEDS
from fuzz.targets import TARGETS


@pytest.mark.sampled
@pytest.mark.parametrize("name", TARGETS)
@given(data=st.data())
def test_a_parser_keeps_its_rules_on_a_damaged_seed(name, data):
    seed = data.draw(st.sampled_from(SEEDS[name]))
    at = data.draw(st.integers(0, len(seed)))
    rest = seed[at + data.draw(st.integers(0, 3)) :]
    TARGETS[name](seed[:at] + data.draw(st.binary(max_size=4)) + rest)


@pytest.mark.parametrize(("seconds", "status"), [(60.0, 200), (60.5, 422), (True, 422), ("6", 422)])
def test_seconds_may_be_written_as_a_whole_double(site, seconds, status):
    answer = site.http.post("/v1/connectors/1/target", json={"seconds": seconds})
    assert answer.status_code == status


@pytest.mark.parametrize("text", ["+1", " 1", "1\n", "１", ".5"])
def test_numbers_in_strings_are_as_the_schema_says(site, text):
    for field in ("energy_wh", "amount"):
        assert "plain digits" in site.post("connectors/1/target", 422, **{field: text})["message"]


def test_a_wrong_method_is_told_both_that_the_tariff_takes(site):
    answer = site.http.delete("/v1/tariff")
    assert (answer.status_code, answer.headers["Allow"]) == (405, "GET, PUT")


def test_the_schema_offers_no_null_event_id(site):
    parameters = site.http.get("/openapi.json").json()["paths"]["/v1/events"]["get"]["parameters"]
    [header] = [each for each in parameters if each["in"] == "header"]
    assert (header["schema"]["type"], header["schema"]["minimum"]) == ("integer", 0)
    assert site.http.get("/v1/events?after=-1").status_code == 422
    assert site.http.get("/v1/events", headers={"Last-Event-ID": "9" * 20}).status_code == 422


def with_each_part_replaced(document, value):
    yield value
    if isinstance(document, dict):
        for key, part in document.items():
            yield from ({**document, key: each} for each in with_each_part_replaced(part, value))
    elif isinstance(document, list):
        yield from ([each] for each in with_each_part_replaced(document[0], value))


@pytest.mark.sampled
@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        -1,
        10**30,
        1.5,
        float("nan"),
        "",
        "\0",
        "\ud800",
        "9999-12-31",
        [],
        [[]],
        {"": {}},
    ],
    ids=ascii,
)
def test_a_tariff_with_any_part_replaced_is_taken_or_refused(site, value):
    """The schema calls a tariff any object, so schemathesis seldom gets past its first key."""
    periods = [{"from": "08:00", "band": "peak"}]
    tariff = {
        "timezone": "Asia/Shanghai",
        "bands": {"peak": {"electricity": "1.0", "service": "0.8"}},
        "periods": periods,
        "schedules": [{"months": [7], "weekdays": ["sat"], "periods": periods}],
        "changes": [{"from": "2099-01-01", "bands": {"peak": {"service": "0.9"}}}],
    }
    assert site.http.put("/v1/tariff", json=tariff).status_code == 200
    for document in with_each_part_replaced(tariff, value):
        answer = site.http.put("/v1/tariff", content=json.dumps(document))
        assert answer.status_code in (200, 422), document
