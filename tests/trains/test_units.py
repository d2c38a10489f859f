"""Times with units are converted or refused, and never lose their unit."""

import pickle
import warnings

import numpy as np
import pytest

import circlemaps as cm

neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")

MILLISECONDS = [[100, 300, 520, 700], [110, 300, 500, 720], [90, 310, 500, 900]]
RAMP = np.arange(1000.0)


def neo_trains(unit):
    scale = {"s": 1000, "ms": 1}[unit]
    return [neo.SpikeTrain(np.divide(x, scale), 1000 / scale, unit) for x in MILLISECONDS]


def epochs(signal, trains, ms):
    found = cm.spike_evoking_epochs(signal, trains, ms(50), ms(30), gap=ms(25))
    return [*found.action([ms(10), ms(20)]).ravel(), *found.average(after=ms(5), dt=ms(5)).mean]


MEASURES = {
    "sigma": lambda _, trains, ms: cm.correlation_reliability(trains, ms(10)),
    "psth": lambda _, trains, ms: cm.psth(trains, ms(100), ms(200), ms(800)).counts,
    "precision": lambda _, trains, ms: cm.precision(trains, ms(20), ms(200)),
    "jitter": lambda _, trains, ms: cm.phase_jitter(trains, ms(200), start=ms(200)),
    "patterns": lambda _, trains, ms: cm.spike_patterns(trains, ms(20), ms(200)),
    "attractors": lambda _, trains, ms: cm.attractor_reliability(trains, ms(20), ms(200)),
    "between": lambda _, trains, ms: cm.SpikeTrains(trains).between(ms(300), ms(700)).counts,
    "window": lambda _, trains, ms: cm.SpikeTrains(trains, ms(50), ms(2000)).rate,
    "average": lambda signal, trains, ms: cm.spike_triggered_average(signal, trains, ms(9)).mean,
    "quiet": lambda signal, trains, ms: len(cm.quiet_epochs(signal, trains, ms(20), ms(10))),
    "epochs": epochs,
}


@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
@pytest.mark.parametrize(("unit", "scale"), [("s", 1000), ("ms", 1)])
def test_a_time_is_converted_to_the_unit_of_the_trains(measure, unit, scale):
    signal, plain = cm.Signal(RAMP, dt=1 / scale), [np.divide(x, scale) for x in MILLISECONDS]
    expected = measure(signal, plain, lambda x: x / scale)
    found = measure(signal, neo_trains(unit), lambda x: x * pq.ms)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    with pytest.raises(cm.InputError, match="has a unit, but the times"):
        measure(signal, plain, lambda x: x * pq.ms)
    with pytest.raises(cm.InputError, match="not one of time"):
        measure(signal, neo_trains(unit), lambda x: x * pq.mV)


def test_the_unit_goes_with_the_trains():
    trains = pickle.loads(pickle.dumps(cm.from_neo(neo_trains("s"), "ms")))[:2].between(0, 600)
    assert cm.psth(trains, 0.3 * pq.s).counts.tolist() == [2, 4]
    assert cm.to_neo(trains, "s")[0].magnitude.tolist() == [0.1, 0.3, 0.52]
    assert cm.SpikeTrains([[5 * pq.ms, 1 * pq.s]]).times.tolist() == [5, 1000]


def test_units_may_be_those_of_a_train():
    train = neo_trains("ms")[0]
    for units in (train.units, train.dimensionality, pq.ms):
        assert cm.from_neo(train, units).times.tolist() == MILLISECONDS[0]
    with pytest.raises(cm.InputError, match="unit of time"):
        cm.from_neo(train, 2 * pq.ms)
    with pytest.raises(cm.InputError, match=r"intervals|SpikeTrain objects"):
        cm.from_neo(np.diff(train))


def test_trials_recorded_one_after_another():
    trials = [neo.SpikeTrain([t + 0.2, t + 0.7], t + 1, "s", t_start=t) for t in (0, 10, 20)]
    with pytest.warns(UserWarning, match="align=True"):
        cm.from_neo(trials)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cm.from_neo(trials, align=False).duration == 21
        aligned = cm.from_neo(trials, align=True)
    assert aligned == cm.SpikeTrains([[0.2, 0.7]] * 3, 0, 1)
    with pytest.warns(UserWarning, match=r"between\(stop=1\)"):
        cm.from_neo([trials[0], neo.SpikeTrain([], 2, "s")])


def test_a_signal_from_neo_is_in_si():
    analog = neo.AnalogSignal([1, 2, 4], "mV", sampling_rate=10 * pq.kHz, t_start=5 * pq.ms)
    signal = cm.Signal(analog)
    assert signal.values.tolist() == [0.001, 0.002, 0.004]
    assert signal.times.tolist() == [0.005, 0.0051, 0.0052]
    assert cm.Signal(analog, dt=2).times.tolist() == [0, 2, 4]
    uneven = neo.IrregularlySampledSignal([0, 1, 3] * pq.ms, [1, 2, 4] * pq.V)
    assert cm.Signal(uneven).times.tolist() == [0, 0.001, 0.003]
    with pytest.raises(cm.InputError, match="2 channels"):
        cm.Signal(neo.AnalogSignal(np.ones((3, 2)), "V", sampling_rate=1 * pq.Hz))


def test_trains_in_milliseconds_meet_a_signal_in_seconds():
    signal = cm.Signal(neo.AnalogSignal(RAMP, "V", sampling_period=1 * pq.ms))
    found = cm.spike_triggered_average(signal, neo_trains("ms"), 2 * pq.ms)
    np.testing.assert_allclose(found.mean, np.mean(MILLISECONDS) + np.array([-2, -1, 0]))
