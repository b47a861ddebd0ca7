import pytest

from perfsift.regressions.life import MOVES, VERDICTS, Life, Status


def test_a_withdrawn_warning_can_be_confirmed_and_then_recover():
    life = Life(100).warn().withdraw().confirm().recover(200)
    assert life == Life(100, Status.RECOVERED, recovered=200)


@pytest.mark.parametrize("move", [Life.warn, Life.confirm, Life.withdraw])
def test_a_recovered_regression_does_not_open_again(move):
    with pytest.raises(ValueError, match="is recovered cannot become"):
        move(Life(100).recover(200))


def test_a_move_leads_to_every_status():
    assert set(VERDICTS).union(*MOVES.values()) == set(Status)
