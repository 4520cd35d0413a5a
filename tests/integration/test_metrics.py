def metrics(site):
    lines = site.http.get("/v1/metrics").text.splitlines()
    return dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))


def test_a_counter_is_there_before_its_first_case(site):
    found = metrics(site)
    assert found['chargecard_session_transitions_total{state="needs_unlock"}'] == "0.0"
    assert found['chargecard_refusals_total{reason="forged_card"}'] == "0.0"


def test_a_debt_shows_across_a_restart_until_it_is_paid(site, card):
    def debts():
        found = metrics(site)
        return found['chargecard_open_sessions{state="unsettled"}'], found["chargecard_owed_yuan"]

    site.start(card)
    site.meter(1000)
    assert debts() == ("0.0", "0.0")
    site.stop(2500, after_s=600)
    site.restart()
    assert debts() == ("1.0", "2.5")
    site.tap(card)
    assert debts() == ("0.0", "0.0")
