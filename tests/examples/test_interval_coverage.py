import pytest

from examples.benchmarks.interval_coverage import DESIGNS, coverage


@pytest.mark.parametrize("design", [name for name in DESIGNS if name != "three"])
def test_intervals_from_the_information_cover_92_to_98_times_in_100(design):
    assert 92 <= coverage(design, "em", 0, 200).mean() <= 98


def test_bootstrap_intervals_cover_92_to_98_times_in_100():
    assert 92 <= coverage("poisson with gaps", "em", 39, 100).mean() <= 98
