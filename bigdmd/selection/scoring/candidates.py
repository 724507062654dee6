"""What names a model that a search may try, and the fitter that solves for it without each fold."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bigdmd.fitting.lifting import Block, Lift, Lifter
from bigdmd.fitting.narrowing import Narrowing
from bigdmd.fitting.penalty import Penalty
from bigdmd.fitting.regression import Regression
from bigdmd.linalg.matrix import length
from bigdmd.linalg.spacing import spread_out
from bigdmd.model.delays import Delays
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.form import Form
from bigdmd.model.hold import Hold
from bigdmd.model.parametric import ParameterLift
from bigdmd.model.stability import spectral_radius
from bigdmd.model.terms import Sizes
from bigdmd.selection import tuning
from bigdmd.selection.scoring.folds import Folds
from bigdmd.selection.scoring.trials import TrialReader

# The factors of so many lifts stay in memory. An older one is made again if it is needed.
_LIFTS_KEPT = 3
_T = TypeVar("_T")


class Spec(NamedTuple):
    """A model's shape. It has `size` coordinates of a snapshot and, unless `delays` is None, a stack of earlier ones.

    Its products take the stack's first `recent` rows. With a `rank`, the stack is narrowed to so many states, by the
    linear model that has the penalty `guide`. In a sweep, `lift` says how the parameters enter.
    """

    structure: str
    size: int
    constant: bool
    feedthrough: bool = False
    delays: int | None = None
    recent: int | None = None
    rank: int | None = None
    guide: Penalty = Penalty()
    lift: ParameterLift | None = None

    @property
    def unnarrowed(self) -> Spec:
        return self._replace(structure="linear", rank=None, guide=Penalty(), lift=None)


class Candidate(NamedTuple):
    """A spec with a penalty. A `revision` other than 0 names coefficients that were changed after the regression.

    One such change is to multiply each step by an `amplification`.
    """

    spec: Spec
    penalty: Penalty
    revision: int = 0
    amplification: float = 1.0

    @property
    def unrevised(self) -> Candidate:
        return Candidate(self.spec, self.penalty)


class Fitted(NamedTuple):
    """A candidate's models, by the fold that each was fitted without; and likewise its ridge on each product."""

    models: dict[int | None, Dynamics]
    stiffness: dict[int | None, np.ndarray]


class Fitter:
    """Solves for candidates on all the data or without a fold, and caches the factors of Ω.

    Specs that differ only in their size, their delays or their products' rows share one lift, that of the widest.
    """

    def __init__(self, lifter: Lifter, folds: Folds) -> None:
        self.lifter, self.folds = lifter, folds
        self.warnings: dict[Spec, list[str]] = {}  # of each lift, which hold only for a model that comes from it
        self.is_rough = False  # whether a small sample of the steps will do
        self._widest: dict[Spec, Spec] = {}
        self._kept: dict[Candidate, Fitted] = {}
        self._revisions = itertools.count(1)
        self._lifts: dict[tuple[Spec], Lift] = {}
        self._models: dict[tuple[Candidate, int | None], Dynamics] = {}
        self._forms: dict[tuple[Spec, int | None], Form] = {}
        self._narrowings: dict[tuple[Spec, Penalty, int | None], Narrowing] = {}
        self._narrowed: dict[tuple[Spec, int | None], Regression] = {}

    def form(self, spec: Spec, without: int | None = None) -> Form:
        """The spec's form. Only that of a narrowed stack depends on the fold that is left out."""
        return _remembered(self._forms, (spec, without if spec.rank else None), self._new_form)

    def _new_form(self, spec: Spec, without: int | None) -> Form:
        if spec.delays is None:
            sizes = Sizes(self.lifter.problem.sizes.inputs, spec.size)
            return Form(spec.structure, spec.constant, sizes, feedthrough=spec.feedthrough).with_lift(spec.lift)
        delays: Delays = self.lifter.series.delays(spec.delays, spec.size, spec.constant, spec.recent)
        if spec.rank is not None:
            delays = self.narrowing(spec, without).to(spec.rank)
        return Form.with_delays(delays, spec.structure, spec.constant, spec.feedthrough).with_lift(spec.lift)

    def narrowing(self, spec: Spec, without: int | None) -> Narrowing:
        """The Narrowing of the spec's whole stack, found with the penalty `spec.guide`."""

        def new(wide: Spec, guide: Penalty, without: int | None) -> Narrowing:
            return Narrowing(self.regression(wide, without), self.form(wide), guide)

        return _remembered(self._narrowings, (spec.unnarrowed, spec.guide, without), new, tuning.FOLDS + 1)

    def is_plain(self, candidate: Candidate) -> bool:
        """Whether it is a linear one-step fit of the snapshots, whose eigenvalues are read as those of the data."""
        spec = candidate.spec
        return not (self.form(spec).nonlinear_width or spec.delays or spec.lift or candidate.revision)

    def every_step(self, spec: Spec) -> Block:
        """All the steps on which a model of this spec can be fitted."""
        return Block(self.folds.usable(spec.delays or 0, spec.feedthrough))

    def reader(self, rows: int) -> TrialReader:
        """A reader of trials that hold the first `rows` coordinates."""
        lifter = self.lifter
        return TrialReader(self.folds, lifter.coordinates, lifter.size, rows, lifter.options.horizon, lifter.job)

    def prepare(self, specs: Iterable[Spec]) -> None:
        """Plan as few lifts as serve these specs, beside those that are planned already."""

        def kind(spec: Spec) -> tuple[object, ...]:
            stack = spec.delays is not None and (spec.size, spec.delays > tuning.USUAL_DELAYS)
            return (spec.structure, spec.constant, spec.feedthrough, stack, spec.lift)

        def covers(wide: Spec, spec: Spec) -> bool:
            extents = ((wide.size, spec.size), (wide.delays, spec.delays), (wide.recent, spec.recent))
            return kind(wide) == kind(spec) and all((outer or 0) >= (inner or 0) for outer, inner in extents)

        fresh = [spec for spec in dict.fromkeys(specs) if spec.rank is None and spec not in self._widest]
        for spec in fresh:
            alike = [other for other in fresh if kind(other) == kind(spec)]
            most: dict[str, Any] = {
                name: max(getattr(each, name) or 0 for each in alike) for name in ("size", "delays", "recent")
            }
            widest = spec._replace(**{name: value for name, value in most.items() if value})
            self._widest[spec] = next((wide for wide in self._widest.values() if covers(wide, spec)), widest)

    def widest(self, spec: Spec) -> Spec:
        """The spec whose lift serves this one."""
        spec = spec.unnarrowed if spec.rank else spec
        self.prepare([spec])
        return self._widest[spec]

    def lift(self, spec: Spec) -> Lift:
        return _remembered(self._lifts, (self.widest(spec),), self._new_lift, _LIFTS_KEPT)

    def _new_lift(self, spec: Spec) -> Lift:
        with self.lifter.job.holding_warnings() as self.warnings[spec]:
            return self.lifter.lift(self.form(spec), self._blocks(spec), size=self.lifter.searched_size(spec.size))

    def _blocks(self, spec: Spec) -> list[Block]:
        if not (self.lifter.problem.needs_folds and self.folds.possible):
            return [self.every_step(spec)]
        blocks = self.folds.blocks(spec.delays or 0, spec.feedthrough)
        if self.is_rough:
            most = tuning.TRIAL_STEPS // len(blocks)
            return [_sampled(block, most, tuning.FOLDS * tuning.STARTS) for block in blocks]
        if spec.delays is None and self.lifter.problem.asked.structure != "auto":  # the one lift serves the final solve
            return blocks
        most = tuning.TRIAL_STEPS * tuning.FOLDS // len(self.folds.names)
        return [_sampled(block, most, tuning.STARTS) for block in blocks]

    def _narrowed_regression(self, spec: Spec, without: int | None) -> Regression:
        if spec.structure == "linear" and spec.lift is None:
            return self.narrowing(spec, without).regression(self.form(spec, without))
        spans = [span for block in self._blocks(spec) if without not in block.folds for span in block.spans]
        spans.sort(key=lambda span: span.start)
        return self.lifter.lift(self.form(spec, without), [Block(spans)]).regressions[None]

    def regression(self, spec: Spec, without: int | None) -> Regression:
        if spec.rank:
            return _remembered(self._narrowed, (spec, without), self._narrowed_regression)
        return self.lift(spec).regressions[without]

    def recipe(self, candidates: Sequence[Candidate], without: int | None) -> Callable[[], Dynamics]:
        """A function that solves for some candidates of one spec, and can be sent to a worker."""
        spec = candidates[0].spec
        if all(each in self._kept for each in candidates):
            models = [self._kept[each].models[without] for each in candidates]
            return functools.partial(_together, models)
        form = self.form(spec, without)
        return functools.partial(self.regression(spec, without).solve, form, [each.penalty for each in candidates])

    def model(self, candidate: Candidate, without: int | None = None) -> Dynamics:
        """A candidate's model. The last one is remembered, since its checks come one after another."""
        return _remembered(self._models, (candidate, without), lambda *_: self.recipe([candidate], without)(), 1)

    def growth(self, model: Dynamics) -> float:
        """The most that a model's modes grow in a step, under the mean inputs: zero may be far from all the data."""
        return spectral_radius(model.linear_part_under(self.lifter.series.input_moments[0]), model.form.dt)

    def keep(self, candidate: Candidate) -> Fitted:
        """Solve for a candidate without each fold, so that it no longer needs its lift."""
        if candidate not in self._kept:
            models = {without: self.model(candidate, without) for without in {None, *self.folds.names}}
            self._kept[candidate] = Fitted(models, {without: self._stiffness(candidate, without) for without in models})
        return self._kept[candidate]

    def _stiffness(self, candidate: Candidate, without: int | None) -> np.ndarray:
        """Like the scales, it is that of all the data, unless each fold has narrowed states of its own."""
        spec, without = candidate.spec, without if candidate.spec.rank else None
        return self.regression(spec, without).stiffness(self.form(spec, without), candidate.penalty)

    def revised(self, candidate: Candidate, models: dict[int | None, Dynamics], **changes: Any) -> Candidate:
        """A new candidate with these models in place of the old one's, and these `changes` to its fields."""
        revised = candidate._replace(revision=next(self._revisions), **changes)
        self._kept[revised] = self.keep(candidate)._replace(models=models)
        return revised

    def amplified(self, candidate: Candidate, factor: float) -> Candidate:
        """A revision whose predicted states are multiplied by a factor."""
        models = {fold: _times(model, factor) for fold, model in self.keep(candidate).models.items()}
        return self.revised(candidate, models, amplification=factor)

    def held(self, candidate: Candidate, hold: Hold) -> Candidate:
        """A revision with this hold on each model. A narrowed one stays as it is, since its states differ by fold."""
        if candidate.spec.rank:
            return candidate
        models = self.keep(candidate).models
        return self.revised(candidate, {fold: dataclasses.replace(model, hold=hold) for fold, model in models.items()})

    def drop_lifts(self) -> None:
        """Free the memory of the cached factors. Any that is needed later is made again."""
        for cache in (self._lifts, self._narrowings, self._narrowed):
            cache.clear()

    def forget(self, revisions: Iterable[Candidate]) -> None:
        for each in revisions:
            del self._kept[each]


def _remembered(cache: dict[Any, _T], key: tuple[Any, ...], make: Callable[..., _T], most: float = math.inf) -> _T:
    """Look `key` up in a cache of the `most` entries used last, calling `make(*key)` if it is not there.

    `functools.lru_cache` on a method would make a cycle, which keeps the fit's scratch until it is collected.
    """
    if key not in cache and len(cache) >= most:
        del cache[next(iter(cache))]
    cache[key] = cache.pop(key) if key in cache else make(*key)
    return cache[key]


def _together(models: list[Dynamics]) -> Dynamics:
    return dataclasses.replace(models[0], coefficients=np.concatenate([each.coefficients for each in models]))


def _times(model: Dynamics, factor: float) -> Dynamics:
    """The model with its predicted states multiplied by a factor. Outputs and copies of earlier states are not."""
    coefficients = model.coefficients.copy()
    coefficients[:, : model.form.moved] *= factor
    return dataclasses.replace(model, coefficients=coefficients)


def _sampled(block: Block, most: int, pieces: int) -> Block:
    """Evenly spread pieces of a block that has more than the `most` steps that a search needs."""
    if block.steps <= most:
        return block
    size = most // pieces
    spans = [slice(at, min(at + size, span.stop)) for span in block.spans for at in range(span.start, span.stop, size)]
    count = round(most * len(spans) / sum(map(length, spans)))
    return block._replace(spans=[spans[index] for index in spread_out(len(spans), count)])
