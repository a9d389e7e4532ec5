"""Draw the least peak of the SIR problem over the contact rate and the budget.

Usage: python examples/batch.py [POINTS_PER_AXIS]. Writes least-peak.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import shooting
from shooting.models import sir

points = int(sys.argv[1]) if len(sys.argv) > 1 else 12
beta, budget = np.meshgrid(np.linspace(0.18, 0.30, points), np.linspace(10, 30, points))
batch = shooting.solve_batch(sir(), {"beta": beta.ravel(), "budget": budget.ravel()})
print(batch)

peak = np.where(batch.success, batch.upper, np.nan).reshape(beta.shape)
figure, axes = plt.subplots(layout="constrained")
figure.colorbar(axes.contourf(beta, budget, peak, levels=12), label="least peak of infection")
axes.set(xlabel="contact rate β", ylabel="budget (days of full lockdown)")
figure.savefig("least-peak.png", dpi=120)
