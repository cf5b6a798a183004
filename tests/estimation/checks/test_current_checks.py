"""The resistance check, the charge balance check and the stuck check, each alone."""

import pytest

from streamer.estimation.checks.change import Change
from streamer.estimation.checks.charge_balance import ChargeBalanceCheck
from streamer.estimation.checks.resistance import ResistanceCheck
from streamer.estimation.checks.stuck import StuckCheck


def change(measured_v, by_load_v=0.0, by_charge_v=0.0, current_c=0.5):
    moves = {"measured_v": measured_v, "by_load_v": by_load_v, "by_charge_v": by_charge_v, "miscount_v": 0.0}
    return Change(10.0, 0.2, 3.8, current_c, 0.01, **moves, near_top=True, tolerance=1.0)


@pytest.mark.parametrize(
    ("factor", "found"), [(1.1, (False, False)), (0.5, (False, True)), (10, (False, True)), (-1, (True, False))]
)
def test_steps_of_the_voltage_show_the_currents_sign_and_scale(factor, found):
    check = ResistanceCheck()
    for k in range(30):
        check.watch(change(factor * 0.03 * (-1) ** k, 0.03 * (-1) ** k), 0.001)
    assert (check.inverted, check.misscaled) == found


@pytest.mark.parametrize(
    ("counted_v", "found"), [(0.001, (False, False, True)), (0.0, (True, False, False)), (-0.001, (True, True, False))]
)
def test_steady_rise_in_voltage_needs_a_charge_to_explain_it(counted_v, found):
    check = ChargeBalanceCheck()
    for _ in range(60):
        check.watch(change(0.001, by_charge_v=counted_v), 10.0, 0.003, 0.0, 0.0)
    assert (check.disagrees, check.inverted, check.sign_proven) == found


@pytest.mark.parametrize("tapering", [False, True])
def test_voltage_that_stands_still_in_a_charge_is_stuck_unless_a_charger_holds_it(tapering):
    check = StuckCheck()
    for k in range(40):
        check.watch(change(0.001 * (k == 0), by_charge_v=0.001, current_c=0.5 - 0.01 * k * tapering))
    assert check.voltage_stuck is not tapering
