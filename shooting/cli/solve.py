"""`peakshoot solve`."""

from argparse import Namespace

import shooting
from shooting.cli.console import say
from shooting.cli.model import load_problem
from shooting.cli.outputs import check_outputs
from shooting.results import report
from shooting.results.record import trajectories_of
from shooting.results.run import Run


def solve(arguments: Namespace) -> bool:
    check_outputs(arguments)
    start = None if arguments.start is None else shooting.load(arguments.start)
    if start is not None and not isinstance(start, Run):
        raise ValueError(f"--start {arguments.start} is a certificate; give a run saved by solve --out")
    run = shooting.solve(
        load_problem(arguments.model, arguments.set),
        gap=arguments.gap,
        schedule=shooting.Schedule.paper() if arguments.schedule else None,
        start=start,
        time_limit=arguments.time_limit,
    )
    try:
        _write_files(run, arguments)
    finally:  # a full disk must not cost the result, nor a closed pipe the files
        print(report.as_json(report.as_data(run)) if arguments.json else report.as_text(run))
    return run.success


def _write_files(run: Run, arguments: Namespace) -> None:
    if arguments.out:
        run.save(arguments.out)
    if arguments.csv and trajectories_of(run) is None:
        say(f"{arguments.csv} was not written, since no control was found")
    elif arguments.csv:
        run.to_csv(arguments.csv)
    if arguments.plot:
        run.plot(arguments.plot)
