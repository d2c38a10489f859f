import pickle

import numpy as np
import pytest

import circlemaps as cm

NEURON = cm.Model("dV/dt = -V + 1.5 - 5*S(t)", inputs={"S": cm.Synapse([], "exp(-t/0.05)")})
RESULTS = {
    "runs": lambda: cm.integrate(NEURON, 3, record=1),
    "psth": lambda: cm.psth([[0.1, 0.6], [0.2]], 0.5),
    "graph": lambda: cm.perturbation_graph([1, 1.75, 3], [1, 2, 3], [1.5], before=1, after=2),
    "response": lambda: cm.pacemaker_response(NEURON, 1.4, 10, 5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_the_arrays_of_a_result_are_read_only_even_once_unpickled(name):
    found = RESULTS[name]()
    for result in (found, pickle.loads(pickle.dumps(found))):
        arrays = [x for x in vars(result).values() if isinstance(x, np.ndarray)]
        assert {array.flags.writeable for array in arrays} == {False}
