"""A `Run` as an archive: its numbers and names in the header, its curves as arrays."""

from typing import Any

import numpy as np

from shooting.files.archive import Archive, write_archive
from shooting.files.atomic import FilePath
from shooting.results.curve import Curve
from shooting.results.record import Record, Step, Trajectories, held_by, trajectories_of

KIND = "run"
VERSION = 1

# The fields are spelt out, so that a change to the classes cannot change the format unnoticed.
_RUN_FIELDS = {"status": str, "message": str, "lower": float, "upper": float}
_STEP_FIELDS = {
    **dict.fromkeys(("epsilon", "alpha", "lambda1", "lambda2", "value", "peak", "lower", "residual"), float),
    "admissible": bool,
    "iterations": int,
}
_CURVES = ("control", "state", "output", "costate", "z")
_OPTIONAL_CURVES = ("costate", "z")
_MAX_SAMPLES_PER_PIECE = 32

Arrays = dict[str, np.ndarray]


def save_run(run: Record, path: FilePath) -> None:
    header = _fields_of(run, _RUN_FIELDS) | {
        "params": dict(run.params),
        "sensitivities": dict(run.sensitivities),
        "state_names": run.state_names,
        "control_names": run.control_names,
        "has_trajectories": trajectories_of(run) is not None,
        "steps": [_fields_of(step, _STEP_FIELDS) for step in run.steps],
    }
    arrays = {} if trajectories_of(run) is None else _pack("run", held_by(run))
    for k, step in enumerate(run.steps):
        arrays |= _pack(f"step{k}", held_by(step))
    write_archive(path, KIND, VERSION, header, arrays)


def run_fields(archive: Archive) -> dict[str, Any]:
    if archive.version > VERSION:
        raise ValueError(
            f"this run has the newer format version {archive.version}, and this release reads up to "
            f"{VERSION}; upgrade peakshoot"
        )
    try:
        return _read_run(archive.header, archive.arrays)
    except KeyError as error:
        raise ValueError(f"this run is damaged: it lacks {error}") from error
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"this run is damaged: {error}") from error


def _fields_of(item: Record | Step, kinds: dict[str, type]) -> dict[str, Any]:
    return {name: kind(getattr(item, name)) for name, kind in kinds.items()}


def _pack(prefix: str, held: Trajectories) -> Arrays:
    arrays = {f"{prefix}.low": held.low, f"{prefix}.high": held.high}
    for name in _CURVES:
        if (curve := getattr(held, name)) is not None:
            arrays |= {f"{prefix}.{name}.breaks": curve.breaks, f"{prefix}.{name}.samples": curve.samples}
    return arrays


def _read_run(header: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    states, controls = _read_names(header, "state_names"), _read_names(header, "control_names")
    sizes = len(states), len(controls)
    steps = tuple(
        Step(**_read_fields(record, _STEP_FIELDS), _trajectories=_unpack(f"step{k}", arrays, *sizes))
        for k, record in enumerate(_read(header, "steps", list))
    )
    return dict(
        **_read_fields(header, _RUN_FIELDS),
        steps=steps,
        sensitivities=_read_values(header, "sensitivities"),
        params=_read_values(header, "params"),
        state_names=states,
        control_names=controls,
        _trajectories=_unpack("run", arrays, *sizes) if _read(header, "has_trajectories", bool) else None,
    )


def _read(record: dict[str, Any], name: str, kind: type) -> Any:
    value = record[name]
    if type(value) is not kind and (type(value), kind) != (int, float):
        raise TypeError(f"{name} is not of type {kind.__name__}")
    return kind(value)


def _read_fields(record: dict[str, Any], kinds: dict[str, type]) -> dict[str, Any]:
    return {name: _read(record, name, kind) for name, kind in kinds.items()}


def _read_names(header: dict[str, Any], field: str) -> tuple[str, ...]:
    return tuple(map(str, _read(header, field, list)))


def _read_values(header: dict[str, Any], field: str) -> dict[str, Any]:
    values = _read(header, field, dict)
    return {name: np.array(v, dtype=float) if isinstance(v, list) else float(v) for name, v in values.items()}


def _unpack(prefix: str, arrays: Arrays, states: int, controls: int) -> Trajectories:
    low, high = arrays[f"{prefix}.low"], arrays[f"{prefix}.high"]
    if not low.shape == high.shape == (controls,):
        raise ValueError(f"{prefix} does not have bounds for {controls} controls")
    shapes = {"control": (controls,), "state": (states,), "output": (), "costate": (states,), "z": ()}
    curves: dict[str, Any] = {
        name: _read_curve(f"{prefix}.{name}", arrays, shapes[name])
        for name in _CURVES
        if name not in _OPTIONAL_CURVES or f"{prefix}.{name}.breaks" in arrays
    }
    return Trajectories(low=low, high=high, **curves)


def _read_curve(name: str, arrays: Arrays, shape: tuple[int, ...]) -> Curve:
    breaks, samples = (np.asarray(arrays[f"{name}.{part}"], dtype=float) for part in ("breaks", "samples"))
    if breaks.ndim != 1 or len(breaks) < 2 or not np.isfinite(breaks).all() or (np.diff(breaks) < 0).any():
        raise ValueError(f"the times of {name} do not increase")
    points = samples.shape[1] if samples.ndim > 1 else 0
    if samples.shape != (len(breaks) - 1, points, *shape) or not 1 <= points <= _MAX_SAMPLES_PER_PIECE:
        raise ValueError(f"{name} has the wrong shape {samples.shape}")
    return Curve(breaks, samples)
