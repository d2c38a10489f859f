"""Arb documents `0 ± ∞` for a pole, though some versions give NaN. Neither may become finite."""

import pytest
import sympy as sp
from flint import arb, arb_series

import circlemaps as cm
from circlemaps.balls import tape
from circlemaps.balls.ball_arithmetic import Indeterminate, evaluate, precision
from circlemaps.balls.tape import Tape
from circlemaps.model.equation import TIME, VOLTAGE

POLES = [arb(0, arb.pos_inf()), arb.pos_inf(), arb.neg_inf(), arb.nan()]
BOUNDED = [sp.atan, sp.sin, sp.cos, sp.tanh, sp.erf, sp.exp, lambda u: 1 / (1 + u)]


@pytest.fixture(params=POLES, ids=str)
def pole(request, monkeypatch):
    """Make this the value of the tangent at its poles."""

    def tangent(x, _):
        y = x.tan()
        if isinstance(y, arb):
            return y if y.is_finite() else request.param
        return y if y[0].is_finite() else arb_series([request.param] * y.prec, prec=y.prec)

    monkeypatch.setitem(tape._FUNCTIONS, sp.tan, tangent)
    return request.param


@pytest.mark.parametrize("outer", BOUNDED)
def test_no_evaluator_makes_a_pole_finite(pole, outer):
    expr, across = outer(sp.tan(TIME)), arb(1.5, 0.1)
    with precision(64):
        assert evaluate(outer(TIME), {TIME: pole}).is_nan()
        assert Tape([outer(TIME)], {})(pole)[0].is_nan()
        assert Tape([outer(VOLTAGE)], {})(arb(0), pole)[0].is_nan()
        lost, kept = Tape([expr, sp.sin(TIME)], {})(across)
        assert lost.is_nan()
        assert kept.contains(arb(1.5).sin())
        rows = Tape([expr], {}, for_series=True).solution(across, arb(0), 3)
        assert all(x.is_nan() for row in rows for x in row)
        with pytest.raises(Indeterminate):
            Tape([expr], {})(arb_series([across, 1], prec=3))


def test_a_series_has_no_terms_where_it_has_no_value():
    with precision(64):
        rows = Tape([sp.log(TIME)], {}, for_series=True).solution(arb(-1), arb(0), 3)
    assert all(x.is_nan() for x in rows[1])


def test_a_jump_behind_a_pole_is_not_called_increasing(pole):
    # The derivative is 1 + π/4 everywhere, but the map falls by π/4 at x = 1/2.
    phi = cm.circle_map("x + 1/4 + atan(tan(pi*x))/4", engine="numpy")
    with pytest.raises(cm.UndecidedError):
        phi.enclose_derivative((0.4, 0.6), 5)
    with pytest.raises((cm.NotMonotoneError, cm.UnprovedError)):
        cm.rotation_number(phi, 1e-2, prove=True)
