"""A rank's threads never oversubscribe its cores."""

import os
from types import SimpleNamespace

from fetiocp import machine

import pytest


def threads(monkeypatch, masks, asked=None, quota=float("inf"), world=None):
    """Those of each rank, where `masks` has the host and the cores of each."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if asked is not None:
        monkeypatch.setenv("OMP_NUM_THREADS", asked)
    monkeypatch.setattr(machine, "_quota", lambda: quota)
    comm, found = SimpleNamespace(size=len(masks), allgather=lambda _: masks), []
    for host, cores in masks:
        whole = SimpleNamespace(size=world or len(masks))
        mpi = SimpleNamespace(Get_processor_name=lambda host=host: host, COMM_WORLD=whole)
        monkeypatch.setattr(machine, "MPI", mpi)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, own=cores: set(own), raising=False)
        found.append(machine.threads_of_a_rank(comm))
    return found


@pytest.mark.parametrize(
    ("masks", "options", "expected"),
    [
        ([("a", range(8))], {}, [8]),
        ([("a", range(8))], {"asked": "3,2"}, [3]),
        ([("a", range(2))], {"asked": "16"}, [2]),
        ([("a", range(4))], {"asked": "many"}, [4]),
        ([("a", range(64))], {"quota": 2.5}, [2]),
        ([("a", range(8))] * 3, {}, [2, 2, 2]),
        ([("a", range(2))] * 3, {}, [1, 1, 1]),
        ([("a", range(6)), ("a", range(6, 8)), ("b", range(8))], {}, [6, 2, 8]),
        ([("a", range(8))], {"world": 4}, [2]),
    ],
)
def test_a_rank_takes_the_cores_that_it_has_to_itself(monkeypatch, masks, options, expected):
    assert threads(monkeypatch, masks, **options) == expected


@pytest.mark.parametrize(("order", "pages"), [("2", 3 + 1 + 2 * 5), ("-1", 0), (None, 0)])
def test_small_pages_are_cheap_only_in_blocks_that_the_host_does_not_get_back(
    monkeypatch, tmp_path, order, pages
):
    (tmp_path / "free").write_text("Node 0, zone DMA 3 0 9 9\nNode 0, zone Normal 1 5 9 9\n")
    if order:
        (tmp_path / "order").write_text(order + "\n")
    monkeypatch.setattr(machine, "_FREE_BLOCKS", tmp_path / "free")
    monkeypatch.setattr(machine, "_REPORTED_ORDER", tmp_path / "order")
    assert machine.cheap_small_pages() == pages * os.sysconf("SC_PAGE_SIZE")
