"""A worker's rank picks its GPU, so no two on a host may share one, however they come and go."""

from hypothesis import given
from hypothesis import strategies as st

from incbab.runs.workers.cluster import _seats
from incbab.runs.workers.isolation import Seat

A, B, C, D = (f"tcp://one:{port}" for port in (1001, 1002, 1003, 1004))
ELSEWHERE = ["tcp://two:1001", "tcp://two:1002"]


def test_a_newcomer_takes_the_lowest_free_rank_on_its_host():
    seats = _seats([C, D], {}, None)
    seats = _seats([B, C, D, ELSEWHERE[0]], seats, None)
    assert seats == {C: Seat(0, 3), D: Seat(1, 3), B: Seat(2, 3), ELSEWHERE[0]: Seat(0, 1)}
    assert _seats([A, B, C], seats, 4) == {C: Seat(0, 3, 4), A: Seat(1, 3, 4), B: Seat(2, 3, 4)}


@given(st.lists(st.sets(st.sampled_from([A, B, C, D, *ELSEWHERE]))))
def test_ranks_stay_and_never_collide(history):
    before = {}
    for present in history:
        seats = _seats(present, before, None)
        assert len({(a in ELSEWHERE, seats[a].rank) for a in present}) == len(present)
        assert all(seats[a].rank == before[a].rank for a in present & before.keys())
        before = seats
