from typing import NamedTuple
from bigdmd.fitting.regression import Penalty
from bigdmd.model.terms import *


class Candidate(NamedTuple):
    rank: int
    penalty: Penalty


class Choice:
    pass


def balanced_penalty(data):
    base = data.block_norm(LINEAR)
    return Penalty(
        **{
            f"{t.name}_weight": (data.block_norm(t) / base or 1.0)
            for t in data.terms
            if t not in (LINEAR, CONSTANT)
        }
    )


candidate_ranks = search = None
