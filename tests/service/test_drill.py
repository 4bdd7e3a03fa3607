from drill import SEEDS_A_DECK, failures


def test_every_mistake_of_the_operators_drill_once(forker):
    assert not "\n".join(failures(forker, range(SEEDS_A_DECK), at_once=SEEDS_A_DECK))
