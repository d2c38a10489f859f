import pytest


@pytest.fixture
def client(tmp_path_factory):
    """A real cluster of two processes, on this machine alone.

    Each test gets its own, since Dask does not always replace a worker that a test has killed.
    """
    distributed = pytest.importorskip("distributed")
    cache = tmp_path_factory.mktemp("cache")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1",
            dashboard_address=None, local_directory=tmp_path_factory.mktemp("dask"),
            env={"CIRCLEMAPS_CACHE": str(cache)},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        client.cache = cache
        yield client
