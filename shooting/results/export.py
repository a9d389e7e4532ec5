"""Export a run's trajectories as a CSV table."""

import numpy as np

from shooting.files.atomic import FilePath, replacing
from shooting.files.cells import csv_line, number_cell, text_cell
from shooting.results.record import Record, held_by


def write_trajectories(run: Record, path: FilePath) -> None:
    held = held_by(run)
    # The control's own samples crowd where it switches, which an even grid would step over.
    curves = (held.control, held.state)
    times = np.unique(np.concatenate([c.times[:, :-1].ravel() for c in curves] + [held.state.breaks[-1:]]))
    times = times[np.append(np.diff(times) > 1e-14 * times[-1], True)]
    names = ["time", "output", *run.state_names, *run.control_names]
    columns = [times, run.output(times), run.state(times), run.control(times)]
    if held.costate is not None:
        names += [f"costate_{name}" for name in run.state_names]
        columns.append(run.costate(times))
    with replacing(path) as file:
        file.write(csv_line(map(text_cell, _distinct(names))))
        file.writelines(csv_line(map(number_cell, row)) for row in np.column_stack(columns).tolist())


def _distinct(names: list[str]) -> list[str]:
    """A reader that goes by name would lose one of two columns that share it."""
    taken: list[str] = []
    for name in names:
        while name in taken:
            name += "_"
        taken.append(name)
    return taken
