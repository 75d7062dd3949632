"""Published prices, through the command, with no method named."""

import pytest

from tests.shared import needs_data, references


def assert_within(price_deals, cases, allowance):
    for case, result in zip(cases, price_deals(cases), strict=True):
        assert result["status"] == "ok", result
        beyond_tol = abs(result["price"] - case["value"]) - case["tol"]
        assert beyond_tol <= allowance(case), case["id"]
        assert beyond_tol <= result["error_estimate"], case["id"]


@needs_data
@pytest.mark.slow
def test_one_asset(price_deals):
    cases = references(lambda case: len(case["spot"]) == 1 and case["kind"] != "asian")
    assert_within(price_deals, cases, lambda case: 2e-5 * case["spot"][0])


@needs_data
@pytest.mark.slow
@pytest.mark.heavy
def test_several_assets(price_deals):
    def allowance(case):
        share = 3e-3 if len(case["spot"]) >= 4 else 5e-4
        return max(5e-5 * case["spot"][0], share * case["value"])

    assert_within(price_deals, references(lambda case: len(case["spot"]) > 1), allowance)


@needs_data
@pytest.mark.slow
def test_asians(price_deals):
    cases = references(lambda case: case["kind"] == "asian")
    assert_within(price_deals, cases, lambda case: 5e-5 * case["spot"][0])


def group_of(case):
    if len(case["spot"]) == 1:
        return "one asset"
    return "computed" if case["source"].startswith(("computed", "exact")) else "published"


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize(
    "group",
    [
        "one asset",
        pytest.param("published", marks=pytest.mark.heavy),
        pytest.param("computed", marks=[pytest.mark.heavy, pytest.mark.sweep]),
    ],
)
def test_path_payoffs_and_many_assets(price_deals, group):
    several = group != "one asset"

    def allowance(case):
        early = case.get("exercise", "european") != "european"
        return max(5e-5 * case["spot"][0], several * (3e-3 if early else 1e-3) * case["value"])

    assert_within(
        price_deals, references(lambda case: group_of(case) == group, "cases.jsonl"), allowance
    )
