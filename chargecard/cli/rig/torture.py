"""`chargecard rig torture`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from chargecard.cli.common import AsJson, print_json
from chargecard.cli.display import format_table, progress_bar
from chargecard.errors import Failure, UsageError

if TYPE_CHECKING:
    from chargecard.rig.torture.runs import Report

_Tables = dict[str, dict[str, float]]
_HEADINGS = {
    "fired": ("Fault", "Fired"),
    "habits": ("Habit", "Times"),
    "outcomes": ("Outcome", "Sessions"),
    "unbilled_wh": ("Cause", "Wh not billed"),
}


def torture(
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same run.")] = 1,
    sessions: Annotated[
        int, typer.Option(min=1, max=10_000_000, help="How many sessions a fault must strike.")
    ] = 500,
    driver: Annotated[str, typer.Option(help="The reader family to emulate.")] = "dcp",
    sweep: Annotated[
        bool,
        typer.Option("--sweep", help="Instead, try each fault at each point of one session."),
    ] = False,
    way: Annotated[
        str | None, typer.Option(help="With --sweep: only this way to pay, such as prepay.")
    ] = None,
    jobs: Annotated[int, typer.Option(min=1, max=256, help="How many processes to use.")] = 1,
    trial: Annotated[
        int | None, typer.Option(min=0, help="Replay only this trial, as a failure names it.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run the real service under injected faults, and audit every card against the ledger."""
    from billing.money import wh_number
    from chargecard.rig.torture import runs
    from chargecard.rig.torture.facts import Cause
    from chargecard.rig.torture.people import Habit
    from chargecard.sim.registry import check_driver

    check_driver(driver)
    if way is not None and not (sweep and way in runs.SWEPT):
        raise UsageError(f"--way: use it with --sweep, and name one of {', '.join(runs.SWEPT)}")
    ways = [way] if way else runs.SWEPT
    planned = runs.sweep(driver, seed, ways) if sweep else runs.random_days(driver, seed, sessions)
    trials = list(enumerate(planned))
    if trial is not None:
        if trial >= len(trials):
            raise UsageError(f"--trial: this run has no {trial}; use 0 to {len(trials) - 1}")
        trials = [trials[trial]]
    with progress_bar("Trials", show=not as_json) as progress:
        report = runs.run(trials, jobs, progress)
    size = "--sweep" if sweep else f"--sessions {sessions}"
    size += f" --way {way}" if way else ""
    replay = f"chargecard rig torture --seed {seed} {size} --driver {driver} --trial"
    tables: _Tables = {
        "fired": {name: report.fired[name] for name in runs.fault_names(driver)},
        "habits": {habit.value: report.habits[habit] for habit in Habit},
        "outcomes": dict(sorted(report.outcomes.items())),
        "unbilled_wh": {cause.value: wh_number(report.unbilled_dwh[cause]) for cause in Cause},
    }
    metered_wh = wh_number(report.metered_dwh)
    if as_json:
        failures = [asdict(each) | {"replay": f"{replay} {each.trial}"} for each in report.failures]
        totals = {name: value for name, value in vars(report).items() if not name.endswith("_dwh")}
        details = {**tables, "metered_wh": metered_wh, "failures": failures}
        print_json({"seed": seed, "driver": driver, **totals, **details})
    else:
        for name, table in tables.items():
            print(format_table([_HEADINGS[name], *table.items()], "<>"), end="\n\n")
        print(f"The meters counted {metered_wh} Wh.")
        _print_verdict(report, replay)
    if report.violations:
        first = f"{replay} {report.failures[0].trial}"
        raise Failure(f"seed {seed}: {report.violations} trials failed; replay one with: {first}")


def _print_verdict(report: "Report", replay: str) -> None:
    for failure in report.failures:
        print(f"\nVIOLATION: {failure.violation}\n  replay: {replay} {failure.trial}")
        if failure is report.failures[0]:
            print(f"  in {failure.what}, whose last frames were:", *failure.frames, sep="\n")
    print(
        f"\n{report.trials} trials ({report.faulted_trials} with a fault), {report.sessions}"
        f" sessions ({report.faulted_sessions} struck), {report.violations} violations;"
        f" digest {report.digest}"
    )
