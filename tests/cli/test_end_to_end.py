"""The examples through each command, with the real solver and the real proofs."""

import csv
import dataclasses
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from scipy.optimize import brentq

import shooting
from benchmarks.problems import sir_optimum
from tests.fixtures.command import peakshoot_fixture  # noqa: F401

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "model.py"


def least_volume(allowance):
    """The example's optimum, by its structure: hold the volume at a level c for as long as it would rise.

    Seepage discounts an early release, so the cheapest way to keep below c releases as late as it can.
    In discounted terms, the release up to t must cover the excess over c, at no more than the top rate.
    """
    t = np.linspace(0, 10, 200_001)
    growth = np.exp(0.05 * t)
    unreleased = 50 + cumulative_simpson(20 * np.exp(-(((t - 4) / 1.5) ** 2)) * growth, x=t, initial=0)
    most = 8 * (growth - 1) / 0.05

    def spent(level):
        needed = np.maximum.accumulate(np.maximum(unreleased - level * growth, 0))
        released = most + np.maximum.accumulate((needed - most)[::-1])[::-1]
        return np.sum(np.diff(released) / np.sqrt(growth[1:] * growth[:-1]))

    return brentq(lambda level: spent(level) - allowance, 60, 100, xtol=1e-12)


def test_the_example_is_solved_drawn_saved_and_exported(peakshoot):
    ended = peakshoot("solve", EXAMPLE, "--json", "--plot", "r.png", "--out", "r.npz", "--csv", "r.csv")
    result = json.loads(ended.out)
    assert (ended.status, ended.err, result["status"]) == (0, "", "reached")
    assert result["lower"] <= least_volume(15) <= result["upper"] + 1e-7 <= result["lower"] + 1e-2
    run = shooting.load("r.npz")
    assert (run.lower, run.upper) == (result["lower"], result["upper"])
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    table = np.genfromtxt("r.csv", delimiter=",", names=True)
    assert table["volume"].max() == pytest.approx(run.upper, rel=1e-5)
    assert np.trapezoid(table["release"], table["time"]) == pytest.approx(15, rel=1e-3)

    ended = peakshoot("solve", EXAMPLE, "--set", "allowance=16", "--start", "r.npz", "--out", "r.npz")
    assert ended.status == 0 and "reached" in ended.out
    assert shooting.load("r.npz").upper == pytest.approx(least_volume(16), abs=1e-2)


def test_a_certificate_holds_for_its_own_parameters_only(peakshoot):
    tight = ("--set", "allowance=10")
    ended = peakshoot("certify", EXAMPLE, *tight, "--time-limit", 600, "--json", "--out", "proof.npz")
    proved = json.loads(ended.out)["lower"]
    assert ended.status == 0 and least_volume(15) < proved <= least_volume(10)
    ended = peakshoot("verify", EXAMPLE, "proof.npz", *tight)
    assert ended.status == 0 and ended.out.startswith("proved")
    ended = peakshoot("verify", EXAMPLE, "proof.npz")
    assert ended.status == 1 and ended.out.startswith("not proved") and "--set allowance=10.0" in ended.out
    dataclasses.replace(shooting.load("proof.npz"), lower=least_volume(10) + 0.01).save("raised.npz")
    assert peakshoot("verify", EXAMPLE, "raised.npz", *tight).status == 1
    assert "is a certificate" in peakshoot("solve", EXAMPLE, "--start", "proof.npz").refusal()


@pytest.mark.parametrize(("upper", "status"), [(2.25, 1), (np.inf, 1), (0.0, 0)])
def test_the_initial_value_counts_only_as_the_optimum(peakshoot, monkeypatch, upper, status):
    certificate = shooting.Certificate(lower=0.0, upper=upper, method="initial_value", message="only y(0)")
    monkeypatch.setattr(shooting, "certify", lambda problem, time_limit: certificate)
    ended = peakshoot("certify", "toy")
    assert ended.status == status and "only y(0)" in ended.out


@pytest.mark.skipif(os.name != "posix", reason="kills a process group")
def test_a_killed_sweep_resumes(tmp_path):
    results, scenarios = tmp_path / "results.csv", ROOT / "examples" / "scenarios.csv"
    command = [sys.executable, "-m", "shooting.cli", "sweep", "sir", scenarios, "--out", results]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    with subprocess.Popen(command, env=environment, start_new_session=True) as first:
        try:
            while first.poll() is None and not (results.exists() and results.read_text().count("\n") > 1):
                time.sleep(0.005)
        finally:
            if first.poll() is None:
                os.killpg(first.pid, signal.SIGKILL)
    kept = results.read_text().split("\n")[:-1]
    second = subprocess.run(
        [*command, "--plot", tmp_path / "map.png"], env=environment, capture_output=True, text=True
    )
    assert second.returncode == 0 and f"resuming: {len(kept) - 1} of 9" in second.stderr
    lines = results.read_text().splitlines()
    assert set(kept) <= set(lines) and (tmp_path / "map.png").exists()
    assert [line.rsplit(",", 3)[0] for line in lines] == scenarios.read_text().splitlines()
    for row in csv.DictReader(lines):
        optimum = sir_optimum(float(row["beta"]), 0.07, float(row["budget"]))
        assert float(row["lower"]) <= optimum <= float(row["upper"]) + 1e-9 <= float(row["lower"]) + 1e-4
