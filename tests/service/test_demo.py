import json

import pytest

from chargecard.readers.registry import DRIVERS


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_demo_settles_on_every_driver(cli, driver):
    receipt = json.loads(cli("demo", "--driver", driver, "--json").out)
    assert (receipt["state"], receipt["energy_wh"]) == ("settled", 35000)
    assert [line["band"] for line in receipt["lines"]] == ["peak", "valley"]
    before, after, amount = (
        int(receipt[name].replace(".", ""))
        for name in ("balance_before", "balance_after", "amount")
    )
    # 14 kWh at 1.825 and 21 at 0.71 make 40.46, less the seconds that the tap takes.
    assert before - after == amount and 4035 <= amount <= 4046


def test_the_demo_shows_the_frames_and_a_receipt(cli):
    text = cli("demo", "--frames").out
    assert "tx  02 00 02 31 11 20 03" in text
    assert all(word in text for word in ("valley", "Balance after", "TAC"))
