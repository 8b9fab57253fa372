"""The threads of this process. Work is divided so that their number changes no result."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

_count = 1
_pool = ThreadPoolExecutor(1)


def count() -> int:
    return _count


@contextmanager
def using(threads: int) -> Iterator[None]:
    """Give the kernels and ducc0 this many threads, and BLAS one: on more it rounds differently."""
    import scipy.linalg  # noqa: F401 (only a BLAS that is loaded can be limited)

    global _count, _pool
    before = _count, _pool
    with ThreadPoolExecutor(threads) as pool, threadpool_limits(1):
        _count, _pool = threads, pool
        try:
            yield
        finally:
            _count, _pool = before


def share(work: Callable[..., None], *args: Any) -> None:
    """Call work(*args, part, parts) once on each thread."""
    others = [_pool.submit(work, *args, part, _count) for part in range(1, _count)]
    work(*args, 0, _count)
    for other in others:
        other.result()
