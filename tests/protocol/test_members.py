"""Which of two commands on a member holds, and who may remove a silent one."""

from hypothesis import given
from hypothesis import strategies as st

from agent_service.network.members import PROBATION_S, Absences, Roster, next_stamp

NOW = 1.8e9


@given(st.lists(st.tuples(st.booleans(), st.floats(0, 4e9)), min_size=1), st.randoms())
def test_the_last_command_holds_whatever_the_clocks_and_the_order_of_arrival(commands, random):
    stamps = [0]
    for present, clock in commands:
        stamps.append(next_stamp(stamps[-1], present, clock))
    roster = Roster(["a"], {})
    for stamp in random.sample(stamps, len(stamps)):
        roster.merge({"a": stamp})
    assert roster.is_out("a") != commands[-1][0]


def test_of_two_commands_that_knew_nothing_of_each_other_the_later_holds():
    readmission = next_stamp(next_stamp(0, False, NOW), True, NOW + 1)
    assert next_stamp(0, False, NOW + 2) > readmission


def removed_by_c(joined_at, split_at):
    """Founders a and b are lost to c, which x and y have joined."""
    absences = Absences(3.0, roster := Roster("abc", {}))
    for now in range(60):
        if now == joined_at:
            roster.merge({"x": 2, "y": 2})
        late, _ = absences.overdue(["a", "b"] if now >= split_at + 4 else [], now)
    return late


def test_newcomers_make_a_majority_only_if_the_other_side_knows_of_them():
    assert removed_by_c(joined_at=5, split_at=5 + PROBATION_S) == ["a", "b"]
    assert removed_by_c(joined_at=21, split_at=20) == []  # Before the split was noticed.
    assert removed_by_c(joined_at=30, split_at=20) == []
