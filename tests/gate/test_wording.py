import pytest

from survdiag.gate.wording import number


@pytest.mark.parametrize(
    ("value", "written"),
    [(100, "100"), (99.999_999_999, "100"), (99.94, "99.9"), (-0.999_99, "-1.00"), (12_345.6, "12,346")],
)
def test_a_number_that_rounds_up_to_a_power_of_ten_gains_no_digit(value, written):
    assert number(value) == written
