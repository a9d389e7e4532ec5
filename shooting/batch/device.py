"""The `vmap` back end: the Newton iterations of a chunk of rows in one computation, across all devices.

The host predicts each row from its neighbour. Afterwards it checks the mesh and replays the control,
and takes over any row that the device could not converge.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float

from shooting.batch.crew import Crew
from shooting.batch.frontier import Frontier, Standard
from shooting.batch.neighbour import Seed
from shooting.homotopy.strides import LOOSEST_MESH, predictor
from shooting.newton import mesh
from shooting.newton.banded import Blocks
from shooting.newton.blockwise import BlockwiseLU
from shooting.newton.damped import DampedNewton
from shooting.newton.extremal import Extremal
from shooting.newton.shooter import NEWTON_TOLERANCE
from shooting.newton.sliding import Layers, Sliding
from shooting.pontryagin.running_peak.formulation import RunningPeak, boundary_conditions
from shooting.pontryagin.running_peak.hamiltonian import Pontryagin, Weights
from shooting.results.run import Run
from shooting.runtime.kernels import compiled
from shooting.runtime.parallel import cores
from shooting.runtime.quiet import quiet_numerics
from shooting.scaled.structure import Structure
from shooting.scaled.units import Scaled
from shooting.statement.model import Model
from shooting.statement.problem import Problem

MEMORY = 256e6  # bytes for one device's share of a chunk
MOST_JACOBIANS = 8


def on_devices(problem: Problem, models: Sequence[Model], standard: Standard) -> Iterator[tuple[int, Run]]:
    with Crew(problem, models, cores()) as crew:
        frontier, pool = Frontier(models, standard, crew), crew.pool
        yield from frontier.pilots()
        chunk = None
        while frontier.waiting.any():
            sliding = [seed for seed in frontier.seeds.values() if isinstance(seed.kind, Structure)]
            if chunk is None and sliding:
                chunk = Chunk(models[0], sliding, int(frontier.waiting.sum()))
            taken = [
                frontier.take()
                for _ in range(min(chunk.rows if chunk else crew.size, frontier.waiting.sum()))
            ]
            rows, seeds = zip(*taken, strict=True)
            guesses: list[Extremal | None] = [None] * len(rows)
            if chunk is not None:
                guesses = chunk.converge(list(pool.map(chunk.predict, (models[row] for row in rows), seeds)))
            for row, solution in zip(rows, pool.map(frontier.solve, rows, seeds, guesses), strict=True):
                yield row, frontier.finish(row, solution)


class Chunk:
    """One shape for the whole batch, so one compilation. Meshes are filled up with empty segments."""

    def __init__(self, model: Model, seeds: Sequence[Seed], waiting: int) -> None:
        self.laws, devices = (
            Pontryagin(Scaled.of(model).system, cast(Structure, seeds[0].kind)),
            jax.local_devices(),
        )
        longest, k = max(seed.settled.extremal.nodes.shape for seed in seeds)
        self.nodes = 64 * int(np.ceil(1.3 * longest / 64))
        self.layers = max(len(seed.settled.solved.layers.widths) for seed in seeds)
        # A row holds some fifty k × k matrices for each segment, between the stages and the factors.
        fits = int(MEMORY / (50 * 8 * self.nodes * k**2))
        # Wide chunks suit an accelerator; narrow ones keep each row close to a solved neighbour.
        wanted = 8 if devices[0].platform == "cpu" else 2 ** int(np.log2(max(waiting / 8, 8)))
        self.rows = len(devices) * max(min(fits, wanted), 1)
        self.devices = Mesh(devices, "rows")

    def predict(self, model: Model, seed: Seed | None) -> Extremal | None:
        if (
            seed is None
            or not isinstance(seed.kind, Structure)
            or seed.kind != self.laws.structure
            or len(seed.pinned)
        ):  # the host keeps pinned nodes in place
            return None
        with quiet_numerics():
            form = RunningPeak(self.laws)
            guess = predictor(form, seed.settled, seed.path(seed.scaled(model)))(1.0)
            guess = mesh.refined_guess(form, guess, LOOSEST_MESH, 2)
        return guess if len(guess.times) <= self.nodes else None

    def converge(self, guesses: list[Extremal | None]) -> list[Extremal | None]:
        """None in place of each guess from which Newton's method failed."""
        given = {k: guess for k, guess in enumerate(guesses) if guess is not None}
        results: list[Extremal | None] = [None] * len(guesses)
        if given:
            found = newton_on_devices(self.laws, self.devices, *self.stack(list(given.values())))
            for (k, guess), times, nodes, nu, converged in zip(
                given.items(), *map(np.asarray, found), strict=False
            ):
                if converged:
                    count = len(guess.times)
                    results[k] = guess._replace(times=times[:count], nodes=nodes[:count], multipliers=nu)
        return results

    def stack(self, guesses: list[Extremal]) -> tuple[Extremal, Layers]:
        def filled(e: Extremal) -> tuple[Extremal, Layers]:
            hats, widths = Layers.of(e.times, self.layers)
            rows, spare = np.minimum(np.arange(self.nodes), len(e.times) - 1), (0, self.layers - len(widths))
            layers = Layers(np.pad(hats[:, rows], (spare, (0, 0))), np.pad(widths, spare, constant_values=1))
            return e.at_nodes(rows), layers

        lanes = [filled(guess) for guess in guesses]
        return jax.tree.map(lambda *parts: np.stack(parts), *lanes, *lanes[-1:] * (self.rows - len(lanes)))


class _Traced(RunningPeak):
    def over(self, function: Callable[..., Any], extremal: Extremal, rows: Any) -> Any:
        return _over(self.laws, function, extremal.weights, extremal.data, rows)

    def boundary(self, extremal: Extremal) -> tuple[Array, Array, Array]:
        e, last = extremal, jnp.concatenate([extremal.nodes[-1], extremal.multipliers])
        return boundary_conditions(self.laws, e.weights, e.data, e.nodes[0], last)

    def factor(self, blocks: Blocks, scales: Float[Array, " unknowns"]) -> BlockwiseLU:
        return BlockwiseLU.of(blocks, scales)


@partial(compiled, statics=2, inlined=True)  # so that each function is traced once
def _over(laws: Pontryagin, function: Callable[..., Any], weights: Weights, data: Array, rows: Any) -> Any:
    return jax.vmap(partial(function, laws, weights, data))(rows)


def _newton(
    laws: Pontryagin, guess: Extremal, layers: Layers
) -> tuple[Float[Array, " n+1"], Float[Array, "n+1 k"], Float[Array, " q"], Bool[Array, ""]]:
    system = Sliding(_Traced(laws), guess, layers)
    root: optx.Solution = optx.root_find(
        lambda unknowns, _: system.residual(unknowns)[0],
        DampedNewton(NEWTON_TOLERANCE, MOST_JACOBIANS),
        system.start,
        options=dict(factor=system.factor, move=system.move),
        max_steps=3 * MOST_JACOBIANS,
        throw=False,
    )
    found = system.extremal(root.value)
    return found.times, found.nodes, found.multipliers, jnp.asarray(root.result == optx.RESULTS.successful)


@partial(compiled, statics=2)
def newton_on_devices(
    laws: Pontryagin, devices: Mesh, guesses: Extremal, layers: Layers
) -> tuple[Array, ...]:
    rows, each_device = PartitionSpec("rows"), jax.vmap(partial(_newton, laws))
    # Diffrax's loops do not carry the annotations that the check needs.
    sharded = jax.shard_map(each_device, mesh=devices, in_specs=rows, out_specs=rows, check_vma=False)
    return sharded(guesses, layers)
