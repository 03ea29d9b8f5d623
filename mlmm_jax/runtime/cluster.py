"""Run chunks of work on a Dask cluster whose workers may come and go."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

_TASK_BYTES = 4e6
_MOST_TOGETHER = 16
# An adaptive cluster grows only if it sees work waiting, so this many tasks always do.
_FEWEST_PENDING = 32
_POLL_SECONDS = 0.5


def _hold(value: Any) -> Any:
    return value


def _run_several(task: Callable[..., Result], chunks: list[Any], shared: Any) -> list[Result]:
    return [task(shared, chunk) for chunk in chunks]


def on_cluster(
    task: Callable[..., Result], shared: Any, chunk: Callable[[int], Any], chunks: int, client: Any
) -> Iterator[Result]:
    """`task(shared, chunk(i))` for each i, in order."""
    from distributed import wait

    # Sent once, as a task's result: scattered data is lost for good when its worker dies.
    common = client.submit(partial(_hold, shared), pure=False)
    most = _TASK_BYTES // sum(leaf.nbytes for leaf in jax.tree.leaves(chunk(0)))
    pending: deque[Any] = deque()
    sent = 0
    try:
        while sent < chunks or pending:
            window = max(4 * sum(client.nthreads().values()), _FEWEST_PENDING)
            while sent < chunks and len(pending) < window:
                together = int(max(min((chunks - sent) // window, most, _MOST_TOGETHER), 1))
                work = [chunk(at) for at in range(sent, sent + together)]
                pending.append(client.submit(partial(_run_several, task, work), common, pure=False))
                sent += together
            try:
                wait(pending[0], _POLL_SECONDS)
            except TimeoutError:
                continue
            yield from pending.popleft().result()
    finally:
        client.cancel([*pending, common])
