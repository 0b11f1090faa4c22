"""Blocks and batches cover all the work, in pieces that suit a cluster."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals.executors import batch_runs, batches, blocks_of, blocks_of_a_wide_ensemble, report_seconds


@given(st.integers(1, 70), st.integers(1, 600), st.integers(1, 50_000), st.none() | st.integers(1, 100))
def test_blocks_cover_every_chain_of_every_data_set_once(chains, datasets, width, block_size):
    blocks = blocks_of(chains, datasets, width, block_size)
    cells = [(d, c) for group, its_chains in blocks for d in group for c in its_chains]
    assert sorted(cells) == [(d, c) for d in range(datasets) for c in range(chains)]
    assert all(len(group) * len(its_chains) <= (block_size or len(cells)) for group, its_chains in blocks)


@given(st.integers(1, 10**5))
def test_the_driver_gets_at_most_fifty_reports_a_second(blocks):
    assert blocks / report_seconds(blocks) <= 50 + 1e-9 and report_seconds(blocks) >= 1


@given(st.integers(1, 8), st.integers(1, 20_000))
def test_costly_chains_get_a_block_each_up_to_a_thousand_or_so(chains, datasets):
    blocks = len(blocks_of(chains, datasets, 10**5))
    assert min(chains * datasets, 500) <= blocks <= 2000


@given(st.integers(256, 10**7), st.integers(1, 8))
def test_a_round_has_enough_batches_for_a_cluster(rows, shards):
    assert 56 <= shards * batches(rows, shards * rows, 1) <= 1024


@given(
    st.lists(st.tuples(st.integers(1, 50), st.integers(1, 200)), min_size=1, max_size=20), st.integers(1, 99)
)
def test_runs_hold_each_batch_once_and_none_is_a_whole_cpus_share(sizes, cpus):
    shards = {shard: (each * count, count) for shard, (each, count) in enumerate(sizes)}
    runs, share = batch_runs(shards, cpus), sum(rows for rows, _ in shards.values()) / cpus
    for shard, (each, count) in enumerate(sizes):
        of_shard = [run for at, run in runs if at == shard]
        assert [batch for run in of_shard for batch in run] == list(range(count))
        assert all(len(run) == 1 or len(run) * each < share for run in of_shard)
    assert len(runs[-1][1]) == 1


@pytest.mark.parametrize(("route", "blocks"), [("regressions", 6), ("rows", 30)])
def test_data_sets_share_a_sweeps_fixed_costs_unless_they_are_rows(route, blocks):
    assert len(blocks_of_a_wide_ensemble(route)) == blocks
