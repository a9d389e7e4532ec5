"""Find a proof by subsolutions: share the endings out among parts, and always work on the weakest."""

import numpy as np

from shooting.proofs.finding.outcome import OUT_OF_TIME, Deadline, NoProof, Proof
from shooting.proofs.finding.refuter import Refuter
from shooting.proofs.finding.rows import Task
from shooting.proofs.finding.sampling import Sampler, Structure
from shooting.proofs.finding.scouting import plan_proof
from shooting.proofs.trusted.model import Model
from shooting.proofs.trusted.subsolution import refunds
from shooting.run import Run

# By the number of axes along which V varies.
DEGREES = {1: (2, 4), 2: (2, 3), 3: (2, 3), 4: (2, 2)}  # in time and in the states
CELLS = {1: 16, 2: 10, 3: 5, 4: 3}  # along each axis of the first mesh
PIECES = {1: 32, 2: 16, 3: 6, 4: 4}  # of the controls that enter nonlinearly, taken together


def find_subsolution(
    model: Model,
    followed: list[int],
    sampler: Sampler,
    structure: Structure,
    run: Run | None,
    floor: float,
    deadline: Deadline,
) -> Proof:
    """Prove a level above `floor`, with functions of time and the `followed` states."""
    refuters = make_refuters(model.following(followed), followed, sampler, structure, run, floor)
    while True:
        weakest = min(refuters, key=lambda refuter: refuter.ladder.proved)
        # Time is kept for the checker: once for the new part, and once for the whole proof.
        left = deadline.left - 2 * weakest.checking - sum(refuter.checking for refuter in refuters)
        finished = weakest.stuck or weakest.ladder.done
        if finished or left <= 0.4 * weakest.took:
            break
        weakest.attempt(Deadline(left))
    if weakest.stuck and weakest.part is None:
        raise NoProof("a subsolution would need too large a linear programme; use fewer controls")
    if weakest.part is None:
        raise NoProof(
            "no subsolution was found" if finished else "no subsolution was found, and " + OUT_OF_TIME
        )

    data = {"states": np.array(followed), "owners": np.zeros(2 * len(followed) + 1, dtype=int)}
    for k, refuter in enumerate(refuters):
        assert refuter.part is not None
        fields = refuter.part._asdict()
        fields |= {f"mesh{axis}": breaks for axis, breaks in enumerate(fields.pop("mesh"))}
        data |= {f"part{k}_{name}": np.array(value) for name, value in fields.items()}
        data["owners"][refuter.task.endings] = k
    cells = sum(len(data[f"part{k}_multiplier"]) for k in range(len(refuters)))
    return Proof(
        float(weakest.ladder.proved), "subsolution", data, f"a subsolution on {cells} cells", finished
    )


def make_refuters(
    model: Model, followed: list[int], sampler: Sampler, structure: Structure, run: Run | None, floor: float
) -> list[Refuter]:
    """`model` has only the followed states."""
    numbers, n, returned = model.numbers, model.states, np.array(refunds(model))
    refundable = returned > 1e-9 * np.abs(numbers.limits) + 1e-100
    plan = plan_proof(sampler, followed, run, refundable)
    if plan.ceiling <= floor:
        raise NoProof("no trajectory was seen to rise above it")

    def refuter(endings: list[int], timed: bool, level: float) -> Refuter:
        axes, early = n + timed, endings != [0] or plan.last_time < numbers.horizon
        limits = {
            k: limit
            for k, limit in enumerate(numbers.limits + early * returned.clip(max=1e300))
            if limit < 1e299
        }
        pieces = np.where(structure.curved, int(PIECES[axes] ** (1 / max(structure.curved.sum(), 1))), 1)
        in_time, in_states = DEGREES[axes]
        task = Task(endings, [in_time * timed] + [in_states] * n, limits, pieces.tolist(), 2)
        return Refuter(model, plan, task, CELLS[axes], floor, level)

    # The ending of a good trajectory needs a fine V. The others are far from optimal, and cheap to refute.
    endings, near = list(range(2 * n + 1)), plan.ceiling - 0.03 * (plan.ceiling - floor)
    if plan.gate is None and not refundable.any():
        return [refuter(endings, True, near)]
    main = endings.pop(plan.gate or 0)
    return [
        refuter(endings, True, plan.ceiling),
        refuter([main], main == 0 or not structure.autonomous, near),
    ]
