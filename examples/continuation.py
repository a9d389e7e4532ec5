"""Reproduce the paper's table for the SIR problem by shooting, a row at a time, and then close the gap."""

import shooting
from shooting.models import sir

# z(T) as the paper prints it. Its first row had not converged.
PRINTED = {0.2: 0.0684, 0.15: 0.0823, 0.1: 0.0954, 0.075: 0.0993, 0.05: 0.1010}

problem = sir()
print("epsilon   alpha  lambda2       z(T)   paper    max y")
for step in shooting.continuation(problem, schedule=shooting.Schedule.paper()):
    print(
        f"{step.epsilon:7.3f} {step.alpha:7.3f} {step.lambda2:8.0f} {step.value:10.7f} "
        f"{PRINTED[step.epsilon]:7.4f} {step.peak:8.5f}"
    )

run = shooting.solve(problem)
print(f"\nThe default schedule goes on to [{run.lower:.8f}, {run.upper:.8f}].")
