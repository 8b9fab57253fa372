"""Who does which part of the set-up. The ranks are threads, which count their own work."""

import threading
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pytest

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, Step, Tasks, TaskStage, added
from mcsim.base.errors import InputError, about
from mcsim.grids.healpix import Healpix
from mcsim.io import disk
from mcsim.parallel.session import Session
from mcsim.parallel.team import Team
from mcsim.sphere.wick import Schedule
from mcsim.store import array_file, checksums
from mcsim.store.stored_cache import StoredCache

here, done = threading.local(), []


@pytest.fixture(autouse=True)
def quick_files(monkeypatch):
    monkeypatch.setattr(disk, "commit", lambda temporary, path: temporary.replace(path))
    here.rank = 0
    done.clear()


class Threads(Team):
    def __init__(self, rank, on_this_node, slots, barrier):
        self.rank, self.size, self._slots, self._barrier = rank, len(slots), slots, barrier
        self.place_on_node, self.on_this_node = rank % on_this_node, on_this_node

    def _of_all(self, value):
        self._slots[self.rank] = value
        self._barrier.wait()
        values = list(self._slots)
        self._barrier.wait()
        return values

    def broadcast(self, value):
        return self._of_all(value)[0]

    def gather(self, values):
        joined = [value for of_rank in self._of_all(values) for value in of_rank]
        return [] if self.rank else joined

    def merge(self, value, combine):
        return reduce(combine, self._of_all(value))

    def any(self, flag):
        return any(self._of_all(flag))


def on_ranks(size, folder, work, on_this_node=1, builders=1):
    """Return each rank's result of work(cache)."""
    slots, barrier = [None] * size, threading.Barrier(size, timeout=10)

    def of_rank(rank):
        here.rank = rank
        session = Session(Threads(rank, on_this_node, slots, barrier), 1, True, ExitStack())
        return work(StoredCache(folder, session, builders))

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(of_rank, range(size)))


def terms(count):
    return np.random.default_rng(0).lognormal(0, 5, (count, 3))


def summing(count) -> Tasks[Array]:
    values = terms(count)

    def work(task):
        done.append((here.rank, task))
        if task == getattr(summing, "fails_at", None):
            raise InputError("a task fails")
        return {"term": values[task]}

    return Tasks(count, work, lambda pieces: sum(piece["term"] for piece in pieces)).in_a_tree()


def plus_one(value) -> Array:
    done.append((here.rank, int(value)))
    if value < 0:
        raise InputError(f"{value} is negative")
    return np.array(value + 1)


SUM, PLUS_ONE = Step("sum", 1, summing), Step("plus one", 1, plus_one)


@pytest.mark.parametrize("size", [1, 5])
def test_all_ranks_share_the_tasks_and_the_adding_and_the_bits_stay(size, tmp_path, monkeypatch):
    reads, listings, is_sound, iterdir = Counter(), Counter(), disk.is_sound, Path.iterdir
    monkeypatch.setattr(disk, "is_sound", lambda path: reads.update([here.rank]) or is_sound(path))
    monkeypatch.setattr(Path, "iterdir", lambda path: listings.update([here.rank]) or iterdir(path))
    results = on_ranks(size, tmp_path, lambda cache: cache.gather(SUM, 320))
    assert Counter(rank for rank, _ in done) == dict.fromkeys(range(size), 320 // size)
    assert 320 / size <= reads[0] <= 320 / size + 12
    assert set(listings) == {0}
    assert [path.suffix for path in tmp_path.iterdir()] == [".arrays"]
    in_memory = SetupCache().gather(SUM, 320)
    assert all(np.array_equal(result, in_memory) for result in results)
    np.testing.assert_allclose(in_memory, terms(320).sum(axis=0), rtol=1e-14)


def test_a_step_resumes_on_other_ranks_and_redoes_only_what_is_lost(tmp_path, monkeypatch):
    def refused(cache):
        with pytest.raises(InputError, match="a task fails"):
            cache.gather(SUM, 130)

    with monkeypatch.context() as patch:
        patch.setattr(summing, "fails_at", 127, raising=False)
        on_ranks(2, tmp_path, refused)
    (damaged,) = tmp_path.glob("*.parts/0-40-*")
    damaged.write_bytes(damaged.read_bytes()[:-1])
    done.clear()
    result = on_ranks(3, tmp_path, lambda cache: cache.gather(SUM, 130))[2]
    assert sorted(task for _, task in done) == [40, 127, 129]
    assert np.array_equal(result, SetupCache().gather(SUM, 130))


def test_a_stage_gives_each_group_of_pieces_to_several_tasks(tmp_path):
    def staged() -> Tasks[Array]:
        def powers(task, pieces):
            return {"x": np.array([piece["x"] ** (1 + task) for piece in pieces])}

        return Tasks(
            3,
            lambda task: {"x": np.array(2 + task)},
            lambda pieces: np.concatenate([piece["x"] for piece in pieces]),
            [TaskStage(2, powers, makes=2)],
        )

    def work(cache):
        return cache.gather(Step("staged", 1, staged)).tolist()

    assert [work(SetupCache()), *on_ranks(2, tmp_path, work)] == [[2, 3, 4, 9, 4, 16]] * 3


def plus_two(cache, value):
    with about(value):
        return int(cache.once(PLUS_ONE, int(cache.once(PLUS_ONE, value))))


@pytest.mark.parametrize(("builders", "ranks"), [(1, [0, 2, 0]), (2, [0, 2, 1])])
def test_independent_steps_go_to_different_nodes_and_ranks_with_the_memory(
    builders, ranks, tmp_path
):
    def work(cache):
        inner = [partial(plus_two, cache, value) for value in (20, 30, 10)]
        return cache.together([partial(plus_two, cache, 10), partial(cache.together, inner)])

    assert on_ranks(4, tmp_path, work, 2, builders) == [[12, [22, 32, 12]]] * 4
    by_value = sorted(done, key=lambda entry: entry[1])
    assert by_value == [(rank, 10 * n + k) for n, rank in enumerate(ranks, 1) for k in (0, 1)]


def test_steps_side_by_side_are_refused_as_on_one_rank(tmp_path):
    def work(cache):
        with pytest.raises(InputError) as error:
            cache.together(partial(plus_two, cache, value) for value in (1, -5, -7))
        return str(error.value)

    assert on_ranks(3, tmp_path, work) == [work(SetupCache())] * 3


def test_an_error_of_one_rank_in_steps_side_by_side_is_raised_at_once(tmp_path):
    calls = []

    def unreadable():
        calls.append(here.rank)
        raise InputError("this host cannot read the file")

    def work(cache):
        with pytest.raises(InputError, match="this host"):
            cache.together([partial(plus_two, cache, 1), unreadable])

    # A rank that went on to other steps would no longer keep in step with those that had no error.
    on_ranks(2, tmp_path, work)
    assert (sorted(calls), done) == ([0, 1], [])


def test_ranks_whose_inputs_differ_by_rounding_share_the_same_steps(tmp_path):
    def scaled(factor) -> Tasks[Array]:
        return Tasks(
            4, lambda task: {"x": np.array(factor * task)}, lambda pieces: added(list(pieces))["x"]
        )

    def work(cache):
        factor = 1 + 1e-15 * here.rank  # as with another processor, or another number of threads
        return float(cache.gather(Step("scaled", 1, scaled), factor))

    first, second = on_ranks(2, tmp_path, work)
    assert first == second == pytest.approx(6)


def test_a_postponed_step_keeps_its_back_end(tmp_path):
    def is_low_on_memory(number) -> bool:
        return backends.current() is backends.default(True)

    def call(cache, number):
        with backends.using(backends.default(True)):
            return cache.once(Step("back end", 1, is_low_on_memory), number)

    backends.default(True)
    results = on_ranks(2, tmp_path, lambda c: c.together(partial(call, c, n) for n in range(2)))
    assert results == [[True, True]] * 2


def test_each_rank_checks_a_share_of_a_large_file_and_any_damage_is_found(tmp_path, monkeypatch):
    path, read, crc32 = tmp_path / "file", Counter(), zlib.crc32
    array_file.write(path, {"values": terms(1001)})
    data = path.read_bytes()
    monkeypatch.setattr(checksums, "_LEAST_SHARE", len(data) // 3 + 1)
    monkeypatch.setattr(
        zlib, "crc32", lambda part, crc: read.update({here.rank: len(part)}) or crc32(part, crc)
    )

    def verdicts():
        return on_ranks(4, tmp_path, lambda cache: checksums.is_sound(path, cache._session.team))

    assert verdicts() == [True] * 4
    assert sum(read.values()) == len(data) and max(read.values()) == len(data) // 3 + 1
    for place in (0, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        assert verdicts() == [False] * 4


@pytest.mark.parametrize(
    ("nside", "within_rings", "tasks"),
    [(8, False, 128), (256, False, 2048), (1024, True, 2048), (1024, False, 32768)],
)
def test_a_task_is_one_batch_unless_that_is_too_little_for_a_file(nside, within_rings, tasks):
    schedule = Schedule(32768, Healpix(nside), 2 * nside, within_rings=within_rings)
    assert schedule.tasks == tasks
    assert schedule.vectors_of(tasks - 1).stop == 32768
