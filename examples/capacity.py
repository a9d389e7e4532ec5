"""Can lockdown hold an epidemic's peak under the hospitals' capacity?

    python examples/capacity.py 0.11 0.10

For each capacity the answer is yes, with a control that does it; no, with a proof that none can; or
undecided. The control and the proof are written to the current folder.
"""

import argparse
from functools import cache

import jax.numpy as jnp

import shooting


def dynamics(t, x, u, p):
    susceptible, infected = x
    infections = (1 - u[0]) * p["beta"] * susceptible * infected
    return jnp.array([-infections, infections - p["gamma"] * infected])


problem = shooting.Problem(
    dynamics=dynamics,
    output=lambda t, x, p: x[1],
    x0=[1 - 1e-6, 1e-6],
    horizon=300.0,
    control_bounds=[(0.0, 1.0)],
    budgets=[shooting.Budget(rate=lambda t, x, u, p: u[0], limit=lambda p: p["budget"])],
    params={"beta": 0.21, "gamma": 0.07, "budget": 28.0},
    state_names=["S", "I"],
    control_names=["lockdown"],
)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "capacities", type=float, nargs="*", default=[0.11, 0.10], help="shares of the people"
    )
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for the proof")
    arguments = parser.parse_args()

    run = shooting.solve(problem)

    @cache
    def certificate():
        return shooting.certify(problem, run, time_limit=arguments.time_limit)

    for capacity in arguments.capacities:
        if run.upper <= capacity:
            run.to_csv("control.csv")
            print(f"{capacity}: yes. The control in control.csv peaks at {run.upper}.")
        # Not run.lower: that holds only if the solver found the global optimum.
        elif certificate().lower > capacity:
            certificate().save("certificate.npz")
            print(
                f"{capacity}: no. certificate.npz proves that every peak is at least {certificate().lower}."
            )
        else:
            print(f"{capacity}: undecided. The least peak is between {certificate().lower} and {run.upper}.")


if __name__ == "__main__":
    main()
