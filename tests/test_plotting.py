import matplotlib.pyplot as plt
import pytest

from hibsa_torch import plot_reports


def test_a_trainers_log_is_drawn_by_its_steps():
    log = [
        {"step": 10, "a/weight": 0.5, "a/loss": 2.0, "kl/multiplier": 1.0, "kl/value": 0.2},
        {"step": 15, "eval_loss": 9.0},
        {"step": 20, "a/weight": 0.7, "a/loss": 1.0, "kl/multiplier": 3.0, "kl/value": 0.0},
    ]
    figure = plot_reports(log)
    drawn = [axis.lines[0].get_xydata().tolist() for axis in figure.axes]
    plt.close(figure)
    assert drawn == [[[10, a], [20, b]] for a, b in ((0.5, 0.7), (2, 1), (1, 3), (0.2, 0))]
    with pytest.raises(ValueError, match="report"):
        plot_reports(log[1:2])
