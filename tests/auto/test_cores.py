"""Work that is shared among a group's cores."""

import threading

from spikekit.sorting.cores import cores, side_by_side


def test_work_runs_at_once_but_comes_in_order_and_is_shared_only_once():
    both = threading.Barrier(2, timeout=30)

    def work(item):
        both.wait()
        return item, set(side_by_side(lambda _: threading.get_ident(), range(3))) == {threading.get_ident()}

    with cores(2):
        assert list(side_by_side(work, range(12))) == [(item, True) for item in range(12)]
    assert set(side_by_side(lambda _: threading.get_ident(), range(3))) == {threading.get_ident()}


def test_few_items_are_taken_ahead_of_the_results():
    items = iter(range(100))
    next(side_by_side(abs, items, workers=2))
    assert next(items) <= 5
