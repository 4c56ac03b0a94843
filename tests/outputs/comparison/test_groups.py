import numpy as np
import pytest
from scipy import stats

from scapi.outputs.comparison.groups import contrast, spread

TRIALS, LEVEL = 1500, 0.05
ALLOWED = LEVEL + 3 * np.sqrt(LEVEL / TRIALS)


def alarms(draw):
    random = np.random.default_rng(0)
    return np.mean([contrast(*draw(random)).p_value < LEVEL for _ in range(TRIALS)])


@pytest.mark.parametrize(
    ("seeds", "others", "ratio", "scales"),
    [
        (2, 2, 1, [1]),
        (3, 3, 30, [1]),
        (2, 10, 5, [1]),  # where Welch's own degrees of freedom give twice the level
        (3, 3, 30, [1, 0.1, 0.1]),
        (8, 8, 1, [1] * 20),
    ],
)
def test_noise_alone_passes_no_more_often_than_the_level(seeds, others, ratio, scales):
    def draw(random):
        first, second = (random.standard_normal((count, len(scales))) * scales for count in (seeds, others))
        return ratio * first, second

    assert alarms(draw) <= ALLOWED


def test_groups_that_share_their_seeds_raise_no_more_false_alarms():
    def draw(random):
        shared, own = random.standard_normal((2, 3, 4))
        return 3 * shared, shared + own / 2

    assert alarms(draw) <= ALLOWED


def test_a_real_difference_is_found():
    assert alarms(lambda random: (random.standard_normal((5, 10)) + 3, random.standard_normal((5, 10)))) > 0.95


def test_against_an_exact_value_it_is_students_test():
    samples = np.array([1.3, 0.4, 2.2, 1.1])
    test = contrast(samples, np.array([0.2]))
    assert test.p_value == pytest.approx(stats.ttest_1samp(samples, 0.2).pvalue)
    assert stats.ttest_1samp(samples, samples.mean() - test.threshold(0.01)).pvalue == pytest.approx(0.01)


def test_the_spread_is_a_sample_standard_deviation():
    assert spread(np.array([[1.0, 0.0], [3.0, 0.0]])) == pytest.approx(1)
    assert spread(np.full((3, 2), 0.1)) == 0
    assert np.isnan(spread(np.ones((1, 2))))
