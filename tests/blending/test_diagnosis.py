import pytest

from tests.blending.systems import blend, solve, two_sources


def verdict(m):
    results = solve(m, starts=2)
    assert results.extra_info.status == "infeasible"
    return results.extra_info.message


def test_unreachable_demand():
    system = two_sources([2030, 2031])
    system.add_link("spur", "C", "X", max_flow=[5, 0])
    system.add_demand("farm", "X", flow=1)
    message = verdict(blend(system))
    assert "no source can reach demand farm at node X in period 2031 (t = 1)" in message
    assert "2030" not in message


def test_too_little_capacity():
    system = two_sources(2)
    system.add_link("spur", "C", "X", max_flow=[5, 3])
    system.add_demand("farm", "X", flow=4)
    expected = (
        "demand farm at node X lacks 1 of its 4 in period 1, for want of capacity in link spur"
    )
    assert expected in verdict(blend(system))


def test_a_spent_total():
    m = blend(two_sources(2, max_total=15))
    m.supply.production["well", :].fix(0)
    assert "the total of source plant" in verdict(m)


def test_a_total_that_the_periods_cannot_meet():
    message = verdict(blend(two_sources(2, min_flow=8, max_total=15)))
    assert "the total of source plant must be 0 to 15, but its periods give 16" in message


def test_water_with_nowhere_to_go():
    assert "bring 2 more than can leave node" in verdict(blend(two_sources(min_flow=12)))


@pytest.mark.parametrize("changed", [False, True])
def test_a_limit_below_every_source(changed):
    m = blend(two_sources(2, limit=[100, 100 if changed else 20], concentration=30))
    m.quality.max_concentration["C", 1] = 20
    message = verdict(m)
    assert "limit of 20 on quality for demand town at node C in period 1 is below" in message
    assert "plant, at 30" in message


def test_too_little_fresh_water():
    message = verdict(blend(two_sources(2, max_flow=[10, 5])))
    assert "quality is 200 at node C (demand town) in period 1, against a limit of 100" in message
