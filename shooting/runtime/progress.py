"""Progress bars, on stderr."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tqdm import tqdm


class Bar(tqdm):
    """tqdm's own lock would fix the start method of `multiprocessing`, and its monitor thread never ends."""

    monitor_interval = 0


Bar.set_lock(threading.RLock())


@contextmanager
def gap_bar(
    gap: float, epsilons: Sequence[float] | None, wanted: bool | None
) -> Iterator[Callable[[float, float], None]]:
    """Gives `show(epsilon, gap so far)`. The bar counts the listed epsilons, or else the gap's decades."""
    total = len(epsilons) if epsilons else max(-math.log10(gap), 1.0)
    hidden = None if wanted is None else not wanted
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    with Bar(
        total=total, desc="warm start and compilation", disable=hidden, leave=False, bar_format=layout
    ) as bar:

        def show(epsilon: float, so_far: float) -> None:
            bar.n = min(total, bar.n + 1 if epsilons else -math.log10(min(max(so_far, 1e-300), 1.0)))
            bar.set_description_str(f"epsilon {epsilon:.3g}, gap {so_far:.1e}")

        yield show
