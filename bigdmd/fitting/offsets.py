"""States that hardly change beside their size. A compression's cut is relative to that size, and may take the rest."""

from __future__ import annotations

from bigdmd.data.layout import Layout
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.one_read import Factorization
from bigdmd.linalg.factorisation.reductions import largest_column, mean_and_spread
from bigdmd.linalg.factorisation.request import Request
from bigdmd.linalg.matrix import Matrix
from bigdmd.linalg.svd import SINGLE_ROUNDING
from bigdmd.runtime.job import Job

_NEARLY_CONSTANT = 1e-3


def needs_a_finer_cut(found: Factorization, request: Request, job: Job) -> bool:
    """Whether single-precision data are nearly constant, and more than their rounding was cut beside that constant."""
    if found.relative_error <= SINGLE_ROUNDING or request.tolerance <= SINGLE_ROUNDING:
        return False
    return len(found.values) != request.rank and _changes_less_than(found, _NEARLY_CONSTANT, job)


def about_lost_changes(found: Factorization, precision: float, states: Matrix, layout: Layout, job: Job) -> str | None:
    """A warning if the `states` change by less than ten times their `precision`. It names their largest value."""
    if not _changes_less_than(found, 10 * precision, job):
        return None
    size, row = largest_column(states[:, :1].T, job)
    return (
        f"The states change by less than {10 * precision:.0e} of their size, which is hardly more than rounding, so a "
        f"model can only keep them steady. The largest is of size {size:g}, in {layout.describe_row(row)}. If that "
        "stands for a missing value, set it to NaN and give fill=True (--fill). If it is an offset, subtract it."
    )


def _changes_less_than(found: Factorization, share: float, job: Job) -> bool:
    """Whether the first direction is steady in time, and the next is slight, both to within this share."""
    if found.values[1:2].sum() > share * found.values[0]:
        return False
    mean, spread = mean_and_spread(found.right[:1, :], job)
    return norm(spread) < share * norm(mean)
