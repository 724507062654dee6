"""snapshots → compress → search → solve → refine → diagnose → model, for every structure and method."""

from __future__ import annotations

import dataclasses
import sys
import time

from bigdmd.display import for_console
from bigdmd.errors import BigDMDError
from bigdmd.fitting import scaling
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.expansion import Expansion
from bigdmd.fitting.planning import Problem
from bigdmd.fitting.solver import claim_scratch
from bigdmd.linalg.matrix import Matrix
from bigdmd.model.fit_report import describe_choices
from bigdmd.model.model import Model
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.terms import Sizes, terms_of, width_of
from bigdmd.runtime.job import Job
from bigdmd.selection.automatic import Automatic
from bigdmd.selection.contenders import ContenderJudge
from bigdmd.selection.delayed_fit import DelayedFit, delay_counts
from bigdmd.selection.diagnosis import Searched, diagnose
from bigdmd.selection.finalist import Finalist
from bigdmd.selection.finishing import with_coefficients, with_start
from bigdmd.selection.holdout import Holdout
from bigdmd.selection.horizons import horizons_for
from bigdmd.selection.noise import directions_above_noise
from bigdmd.selection.outlook import measure_outlook
from bigdmd.selection.plain_fit import PlainFit
from bigdmd.selection.refinement import Refined, Refinement
from bigdmd.selection.remedies import remedies
from bigdmd.selection.search import ACCURATE_ENOUGH

# An Ω this short is searched quickly, whatever it holds.
_QUICK_LIFT_SIDE = 128
_ABOVE_ROUNDING = 100


def holdout_for(problem: Problem) -> Holdout:
    """With the delays that are certain."""
    options = problem.options
    return Holdout(
        problem.record, problem.validation, options.horizon, options.delays if isinstance(options.delays, int) else 0
    )


class Pipeline:
    def __init__(self, problem: Problem, job: Job) -> None:
        self.problem, self.options, self.job = problem, problem.options, job
        self.started = time.perf_counter()
        self.raw_states: Matrix | None = None
        expansion: Expansion | None = problem.expansion
        if problem.stage is not None:
            expansion, self.raw_states = problem.stage.run(job)
        assert expansion is not None
        self.expansion, self.scaled = expansion, scaling.is_on(self.options.scale)
        self.choosing = "auto" in (problem.asked.structure, problem.asked.delays)
        self.searching = not self.options.pinned and holdout_for(problem).possible

    def _without_noise(self, expansion: Expansion) -> Expansion:
        """A search would spend most of its time on the products of directions that tell it nothing."""
        options, problem = self.options, self.problem
        free = self.searching and not problem.direct and options.state_rank is None and options.rank_tol is None
        terms = terms_of("quadratic", problem.sizes.inputs) if self.choosing or options.delays else problem.terms
        side = width_of(terms, Sizes(problem.sizes.inputs, expansion.rank))
        values = expansion.values
        if not free or side <= _QUICK_LIFT_SIDE or values[-1] < _ABOVE_ROUNDING * expansion.tolerance * values[0]:
            return expansion
        kept = max(directions_above_noise(expansion.record, values), (options.rank or 0) + bool(options.center))
        if kept >= expansion.rank:
            return expansion
        expansion = expansion.truncated(kept)
        self.job.warn(
            f"Past the first {kept} directions the states hold only noise, so the others are not lifted. They are "
            f"{expansion.error:.2e} of the data (relative error). To keep more, set state_rank."
        )
        return expansion

    def run(self) -> Model:
        options = self.options
        if (self.choosing or options.refine or options.continuous) and not holdout_for(self.problem).possible:
            raise BigDMDError(
                "'auto', refine and continuous judge on held-out data, and there are too few snapshots to hold any "
                "out. Give more, or `validation`."
            )
        if not options.pinned and not self.searching:
            self.job.warn(
                "There are too few snapshots to hold any out, so the fit is not regularised and not validated."
            )
        if options.pinned and options.horizon and options.validation is None:
            self.job.warn("horizon has no effect: it guides the search, which lift_tol, lift_rank or ridge turns off.")
        finalist, refined = self._chosen() if self.choosing else (self._as_given(), None)
        for message in finalist.warnings:
            self.job.warn(message)
        model, leverage = finalist.solve()
        if not self.choosing and (options.refine or options.continuous):
            refined = self._refined(finalist, model)
        model, searched = self._with_outlook(self._finished(model, finalist, refined), finalist, refined)
        for message in diagnose(model, finalist, leverage, searched):
            self.job.warn(message)
        is_default = searched is not None and refined is None and not self.choosing
        for message in remedies(model, finalist, self._judge(finalist) if is_default else None, self.job):
            self.job.warn(message)
        frame = finalist.coordinates.lasting_frame(model.frame.vectors.shape[1], self.job)
        public = Model(dataclasses.replace(model, frame=dataclasses.replace(frame, delays=model.frame.delays)))
        self.job.scratch.drop("fit")
        self._complete_report(public, refined is not None and refined.about["kept"])
        return public

    def _coordinates(self, expansion: Expansion) -> Coordinates:
        coordinates = Coordinates.of(expansion, bool(self.options.center), self.job)
        claim_scratch(self.problem.asked, coordinates, self.job)
        return coordinates

    def _as_given(self) -> Finalist:
        coordinates = self._coordinates(self._without_noise(self.expansion))
        if counts := delay_counts(self.problem, self.options.delays):
            return DelayedFit(self.problem, coordinates, counts, self.job).finalist()
        return PlainFit(self.problem, coordinates, self.raw_states, self.job).finalist()

    def _chosen(self) -> tuple[Finalist, Refined | None]:
        self.job.scratch.drop("fit")
        automatic = Automatic(self.problem, self.job)
        if (scaled := automatic.rescaled(self.expansion)) is not None:
            self.expansion, self.scaled = scaled, True
        return automatic.choose(self._without_noise(self.expansion))

    def _judge(self, finalist: Finalist) -> ContenderJudge:
        size, holdout = finalist.data.sizes.states, finalist.holdout
        size = min(size, finalist.coordinates.expansion.rank)
        *folds, whole = finalist.trials or holdout.trials(
            finalist.coordinates, size, finalist.contender.form.coordinates, self.job
        )
        judge = ContenderJudge(folds, whole, self.problem.tolerance, self.job)
        if finalist.choice:
            judge.horizons = finalist.choice.horizons
        else:
            judge.horizons = horizons_for(judge, [finalist.contender], whole, holdout.horizon)
        return judge

    def _refined(self, finalist: Finalist, model: ReducedModel) -> Refined:
        options, size = self.options, min(finalist.data.sizes.states, finalist.coordinates.expansion.rank)
        dt = model.dt if options.continuous else None
        refinement = Refinement(
            finalist.holdout,
            finalist.coordinates,
            size,
            self._judge(finalist),
            finalist.data.envelope,
            options.B is not None,
            options.stable,
            dt,
            bool(options.refine),
        )
        return refinement.of(finalist.contender, model.polynomial()[0])

    def _finished(self, model: ReducedModel, finalist: Finalist, refined: Refined | None) -> ReducedModel:
        if refined is not None:
            model.report.refinement = about = refined.about
            if about["kept"]:
                model = with_coefficients(model, refined.contender, refined.judge.whole, finalist.coordinates)
            elif self.options.continuous:
                raise BigDMDError(
                    "No differential equation was found: its first guess blows up within one step. "
                    "Fit with a lower rank or a shorter dt, or leave `continuous` out."
                )
            elif self.problem.asked.refine and about["before"] > ACCURATE_ENOUGH:
                self.job.warn(
                    f"Refining did not hold up on held-out data (an error of {about['after']:.2g} at best, against "
                    f"{about['before']:.2g}), so the model is the one-step fit."
                )
        if finalist.problem.feedthrough:
            model = dataclasses.replace(model, feedthrough=True)
            self.job.warn(
                "Each snapshot follows the input of its own sample, so the model lets an input act at once. If instead "
                "a controller set that input from the snapshot, this is wrong: give `delays` a number."
            )
        form = finalist.contender.form
        return model if form.delays is None else with_start(model, form, finalist.coordinates)

    def _with_outlook(
        self, model: ReducedModel, finalist: Finalist, refined: Refined | None
    ) -> tuple[ReducedModel, Searched | None]:
        if (choice := finalist.choice) is None:
            return model, None
        contender, judge, holdout = finalist.contender, self._judge(finalist), finalist.holdout
        if refined is not None and refined.about["kept"]:
            contender, judge = refined.contender, refined.judge
            choice = dataclasses.replace(judge.choice(contender, finalist.data.envelope), table=choice.table)
        steppers = {
            fold.without: judge.stepper(contender.family, contender.coefficients(fold.without)[None])
            for fold in judge.folds
        }
        size = finalist.data.sizes.states
        outlook = measure_outlook(steppers, contender.form, size, holdout, finalist.coordinates, self.job)
        report = model.report
        report.validation, report.candidates = holdout.description, choice.table
        if len(judge.folds) < len(holdout.stretches):
            report.validation = "the last part of the data, held out"
        report.validation_error, report.training_error = choice.validation_error, choice.training_error
        report.validation_errors, report.horizon = choice.validation_errors, choice.horizons[-1]
        report.useful_steps, report.horizon_errors = outlook.useful_steps, outlook.errors
        return model, Searched(choice, outlook)

    def _complete_report(self, model: Model, refined: bool) -> None:
        options, asked, report = self.options, self.problem.asked, model.report
        report.data_singular_values = self.expansion.values
        if options.validation is not None and report.validation is None:
            score = model.score(options.validation, horizon=options.horizon, memory=self.job.ceiling)
            report.validation = "the validation data"
            report.horizon = options.horizon
            report.validation_error = float(score)
        if self.choosing:
            found = {"structure": model.structure, "delays": model.delays, "center": model.constant is not None}
            found |= {"scale": self.scaled, "refine": refined}
            given = {name: getattr(asked, name) for name in found}
            report.chosen = {
                name: found[name]
                for name, value in given.items()
                if value is None or (isinstance(value, str) and value == "auto")
            }
        if asked.structure == "auto":
            print(for_console(f"bigdmd chose {describe_choices(report.chosen)}"), file=sys.stderr)
        report.warnings, report.seconds = list(self.job.warnings), time.perf_counter() - self.started
