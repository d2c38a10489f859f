import math

import mpmath
import numpy as np
import pytest

import circlemaps as cm

LEAKY = cm.spike_map(cm.models.leaky())
FIGURE_1 = cm.spike_map(cm.models.leaky_two_harmonics())
FIGURE_3 = cm.spike_map(cm.models.perfect())


def grazing(a, b):
    """The jump of the sine-driven leaky integrator, from its flow: time and both limits."""
    omega = 2 * mpmath.pi

    def forced(t):
        return a + b * (mpmath.sin(omega * t) - omega * mpmath.cos(omega * t)) / (1 + omega**2)

    touch = 0.5 + mpmath.asin((a - 1) / b) / omega

    def voltage(t):
        return forced(t) + (1 - forced(touch)) * mpmath.exp(touch - t)

    start = mpmath.findroot(voltage, (0, touch), solver="illinois")
    rise = 1.5 - touch
    return start, touch, mpmath.findroot(lambda t: voltage(t) - 1, (rise, 1.3), solver="illinois")


@pytest.mark.parametrize(("phi", "time"), [(FIGURE_1, 0.799250918889), (FIGURE_3, 0.903272070115)])
def test_the_jumps_of_brettes_figures(phi, time):
    assert phi.discontinuities() == pytest.approx([time], abs=1e-12)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_both_limits_to_full_precision(engine):
    phi = cm.spike_map(cm.models.leaky(), engine=engine)
    (jump,) = phi.jumps()
    time, left, right = map(float, grazing(mpmath.mpf("2.5"), 2))
    assert (jump.time, jump.left, jump.right) == pytest.approx((time, left, right), abs=1e-13)
    assert phi.range().arcs[0] == pytest.approx((right, left + 1), abs=1e-13)


def test_digits():
    (jump,), reached = LEAKY.jumps(digits=40), LEAKY.range(digits=40)
    with mpmath.workdps(60):
        time, left, right = grazing(mpmath.mpf("2.5"), 2)
        found = jump.time, jump.left, jump.right, reached[0][1], reached[1][0]
        for x, y in zip(found, (time, left, right, left, right), strict=True):
            assert abs(x - y) < 1e-40
        assert abs(LEAKY.inverse(LEAKY("0.1", digits=50), digits=40) - mpmath.mpf("0.1")) < 1e-40


def test_a_tiny_jump_is_found_and_a_vertical_tangent_is_none():
    (jump,) = LEAKY.at(a=3 - 1e-7).jumps()
    # The flow on the threshold is a parabola, negative within w of 3/4, so the gap is 3w long.
    assert jump.size == pytest.approx(3 * math.sqrt(1e-7) / (2 * math.pi), rel=1e-3)
    assert LEAKY.at(a=3).jumps() == ()
    assert LEAKY.at(a=3).range().measure == 1


def test_a_neuron_that_barely_fires_and_one_that_does_not():
    edge = 1 - 2 / math.sqrt(1 + 4 * math.pi**2)
    (jump,) = LEAKY.at(a=edge + 1e-9).jumps()
    assert jump.size == pytest.approx(1, abs=1e-4)
    assert not LEAKY.at(a=edge - 1e-3).range()


@pytest.mark.slow
def test_jumps_of_the_threshold_and_of_the_reset():
    (jump,) = cm.spike_map("dV/dt = -V + 2", threshold="1 + 0.2*square(2*pi*t)").jumps()
    expected = 1 - math.log(2 / 1.2), 1, 1 + math.log(1.2 / 0.8)
    assert (jump.time, jump.left, jump.right) == pytest.approx(expected, abs=1e-13)
    up, down = cm.spike_map("dV/dt = -V + 2", reset="0.2*square(2*pi*t)").jumps()
    assert (up.time, up.left, up.right) == pytest.approx((0, math.log(2.2), math.log(1.8)))
    assert (down.time, down.size) == pytest.approx((0.5, math.log(2.2 / 1.8)))


@pytest.mark.slow
def test_a_voltage_that_rests_on_the_threshold():
    phi = cm.spike_map("dV/dt = max(0, 3*sin(2*pi*t))")
    (jump,) = phi.jumps()
    assert (jump.left, jump.right) == pytest.approx((1.5, 2), abs=1e-13)
    assert phi.range().measure == pytest.approx(0.5, abs=1e-13)


@pytest.mark.slow
def test_units_do_not_matter():
    phi = cm.spike_map(
        "0.001*dV/dt = -V - 0.02 + 0.04*sin(2000*pi*t)", threshold=-0.05, reset=-0.07
    )
    assert phi.discontinuities() == pytest.approx(LEAKY.discontinuities() / 1000, rel=1e-11)
    assert np.array(phi.range()) == pytest.approx(np.array(LEAKY.range()), abs=1e-11)


@pytest.mark.slow
def test_windows():
    first = LEAKY.discontinuities()[0]
    assert LEAKY.discontinuities(window=(-1, 2)) == pytest.approx(first + np.arange(-1, 2))
    current = cm.Signal([1, -1, 1, 1, 1, 1], dt=1)
    phi = cm.spike_map("dV/dt = I(t)", threshold=0.5, inputs={"I": current})
    (jump,) = phi.jumps(window=(0, 0.9))
    assert (jump.time, jump.left, jump.right) == pytest.approx((0.5, 1, 3))
    with pytest.raises(cm.InputError, match="window"):
        phi.discontinuities()
    with pytest.raises(cm.InputError, match="in order"):
        LEAKY.jumps(window=(1, 0))


@pytest.mark.parametrize("phi", [FIGURE_1, FIGURE_3])
def test_restriction_and_inverse(phi):
    t = np.linspace(-1, 1, 401)
    inside = phi.range().contains(t)
    images = phi.restricted(t)
    assert (np.isnan(images) == ~inside).all()
    assert (np.diff(images[inside]) > 0).all()
    assert phi.inverse(images[inside]) == pytest.approx(t[inside], abs=1e-10)
    assert phi(phi.inverse(t[inside])) == pytest.approx(t[inside], abs=1e-10)
    assert np.isnan(phi.inverse(t[~inside])).all()
    for call in (phi.inverse, phi.restricted):
        with pytest.raises(cm.InputError, match="not in the range"):
            call(0.5)


def test_a_folded_map_has_no_inverse():
    with pytest.raises(cm.NotMonotoneError):
        cm.models.sine_circle_map(omega=0, k=3).inverse(0.01)


def test_order_can_fail_on_the_range_and_holds_on_a_later_one():
    phi, t = LEAKY.at(a=1.39, b=8), np.linspace(0, 2, 4001)
    assert np.diff(phi(t[phi.range().contains(t)])).min() < -0.01
    assert np.diff(phi(t[phi.range(n=6).contains(t)])).min() > 0
    assert phi.range(n=6).contains(phi.orbit(t, 6)[:, -1]).all()


def test_another_parameter_point_has_its_own_graph():
    assert len(LEAKY.jumps()) == 1
    assert LEAKY.at(a=4).jumps() == ()
    with pytest.raises(cm.InputError, match="one map"):
        LEAKY.at(a=[2, 3]).range()


@pytest.mark.slow
@pytest.mark.parametrize("duty", [1e-4, 1e-7])
def test_a_pulse_narrower_than_the_grid(duty):
    phi = cm.spike_map("dV/dt = -V + 2", reset=f"0.25 + 0.25*square(2*pi*(t - 0.3), {duty})")
    down, up = phi.jumps()
    assert (down.time, up.time) == pytest.approx((0.3, 0.3 + duty), abs=1e-13)
    assert (down.size, up.size) == pytest.approx((np.log(0.75), -np.log(0.75)), abs=1e-9)
