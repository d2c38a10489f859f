import pickle

import pytest

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky(a=1.5, b=2))


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: cm.periodic_orbits(LEAKY)[0], "times"),
        (lambda: cm.invariant_measure(LEAKY), "atoms"),
        (lambda: cm.interval_distribution(LEAKY), "atoms"),
        (lambda: cm.phase_return_map(LEAKY, spikes=10), "following"),
        (lambda: cm.unreachable_stripes(LEAKY, (0, 2))[0], "outline"),
    ],
)
def test_a_results_arrays_are_read_only_even_once_unpickled(make, name):
    result = make()
    copy = pickle.loads(pickle.dumps(result))
    assert getattr(copy, name).tolist() == getattr(result, name).tolist()
    for each in (result, copy):
        with pytest.raises(ValueError, match="read-only"):
            getattr(each, name)[0] = 0
