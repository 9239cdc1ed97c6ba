import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from raykern.multiscale import shuffle
from raykern.parallel.pool import LocalPool


def shuffled(folder, clusters, n_pieces):
    """Each bucket's rows, with two clusters in a bucket."""
    sorter = shuffle.Shuffle([range(j, j + 2) for j in range(0, clusters.max(), 2)], str(folder))
    sorter.begin()
    pieces = np.array_split(np.arange(len(clusters)), n_pieces)
    staged = [
        sorter.stage(pa.record_batch({"ids": ids, "clusters": clusters[ids]}), i)
        for i, ids in enumerate(pieces)
    ]
    return [run.read() for run in sorter.runs(staged, LocalPool(2))]


@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize("n_buckets", [1, 4, 5, 17, 70])
def test_each_cluster_gets_its_rows_in_order_at_any_depth(
    tmp_path, monkeypatch, n_buckets, in_order
):
    monkeypatch.setattr(shuffle, "FANOUT", 4)
    clusters = np.random.default_rng(0).permutation(3000) % (2 * n_buckets)
    clusters = np.sort(clusters) if in_order else clusters
    buckets = shuffled(tmp_path, clusters, 11)
    assert (len(buckets), sum(map(len, buckets))) == (n_buckets, 3000)
    for j in range(2 * n_buckets):
        ids, own = (np.asarray(column) for column in buckets[j // 2].columns)
        assert_array_equal(ids[own == j], np.flatnonzero(clusters == j))
    assert len(list(tmp_path.iterdir())) == 1


def test_reads_are_far_fewer_than_pieces_times_buckets(tmp_path, monkeypatch):
    opened, read = [], shuffle.Run.read
    monkeypatch.setattr(shuffle.Run, "read", lambda run: opened.extend(run.files) or read(run))
    shuffled(tmp_path, np.random.default_rng(0).permutation(200_000) % 400, 100)
    assert len(opened) < 100 * 200 / 5
