"""opinf's parametric models and PyDMD's ParametricDMD on a sweep. Their searches see the training runs alone.

Each fit returns a function from a test's number and its run to the predicted states, and a note of what it used.
"""

import contextlib
import copy
import itertools

import numpy as np
import opinf

from scripts.measure.sweeps_cases import relative_error

# Where bigdmd is left to choose its rank. PyDMD's tutorial takes this for the heat data.
USUAL_RANK = 20
# From this many states on, a randomized POD is the faster.
MANY_STATES = 500
KERNELS = ("thin_plate_spline", "linear", "cubic", "quintic")
OPERATORS = {
    "A": opinf.operators.AffineLinearOperator,
    "B": opinf.operators.AffineInputOperator,
    "N": opinf.operators.AffineStateInputOperator,
    "H": opinf.operators.AffineQuadraticOperator,
    "c": opinf.operators.AffineConstantOperator,
}


def in_memory(data):
    """The values (runs, parameters), each run's states, and each run's inputs or None."""
    values = np.column_stack(list(data.parameters.values()))
    states = np.split(data.states.compute().astype(float, copy=False), np.cumsum(data.lengths)[:-1], axis=1)
    if data.inputs is None:
        return values, states, None
    return values, states, np.split(data.inputs.compute(), len(values), axis=1)


def fit_opinf(sweep):
    """Told the form and each test's true start. Its ridge pulls A toward the identity, as bigdmd's may."""
    values, states, inputs = in_memory(sweep.data)
    rank = sweep.rank or USUAL_RANK
    operators = [
        OPERATORS[letter](lambda row, of=of: np.array(of(*row)), nterms=len(of(*values[0])))
        for letter, of in sweep.form.items()
    ]
    widths = [each.operator_dimension(len(values), rank, len(inputs[0]) if inputs else 0) for each in operators]
    letters = np.repeat(list(sweep.form), widths)
    identity = np.eye(rank, len(letters), np.argmax(letters == "A"))
    ridges = np.linalg.norm([np.linalg.norm(run) for run in states]) * np.logspace(-11, -1, 11)
    if "H" in sweep.form:
        solver = opinf.lstsq.TikhonovSolver(initial_guess=identity)
        grid = np.array([[ridge, ridge * factor] for ridge, factor in itertools.product(ridges, (1, 1e2, 1e4))])
    else:
        # One SVD serves every ridge, which makes this solver much the faster.
        solver, grid = opinf.lstsq.L2Solver(initial_guess=identity), ridges

    def regulariser(ridge):
        return np.where(letters == "H", ridge[1], ridge[0]) if "H" in sweep.form else float(np.ravel(ridge)[0])

    pod = {}
    if len(states[0]) >= MANY_STATES:
        pod = {"svdsolver": "randomized", "max_vectors": rank, "random_state": 0}
        pod |= {"n_iter": 1, "power_iteration_normalizer": "LU"}
    model = opinf.models.ParametricDiscreteModel(operators, solver=solver)
    rom = opinf.ParametricROM(model, basis=opinf.basis.PODBasis(num_vectors=rank, **pod))
    padded = [np.pad(each, ((0, 0), (0, 1)), "edge") for each in inputs] if inputs else None
    rom.fit_regselect_discrete(grid, values, states, inputs=padded, regularizer_factory=regulariser)

    def predict(number, run):
        return rom.predict(sweep.test_values[number], run.states[:, 0], run.states.shape[1], run.inputs)

    chosen = np.unique(np.diag(np.atleast_2d(solver.regularizer)))
    return predict, f"rank {rank}, ridge {' and '.join(f'{ridge:.1e}' for ridge in chosen)}"


def best_kernel(values, coefficients):
    """The one that best interpolates each training run from the others."""
    from ezyrb import RBF

    runs = coefficients.reshape(len(values), -1)

    def held_out_error(kernel):
        errors = []
        for left in range(len(values)):
            rbf = RBF(kernel)
            rbf.fit(np.delete(values, left, axis=0), np.delete(runs, left, axis=0))
            errors.append(relative_error(rbf.predict(values[[left]])[0], runs[left]))
        return np.mean(errors)

    return min(KERNELS, key=held_out_error)


def fit_pydmd(sweep, search_kernel=False):
    """One DMD for all the runs or one for each, whichever gives the training runs back best.

    With `search_kernel` the parameters are also scaled to the unit box. Otherwise the RBF is ezyrb's default.
    """
    from ezyrb import POD, RBF
    from pydmd import DMD, ParametricDMD

    values, states, _ = in_memory(sweep.data)
    fresh, states, rank = sweep.test_values, np.array(states), sweep.rank or USUAL_RANK
    if search_kernel:
        values, fresh = ((each - values.min(axis=0)) / np.ptp(values, axis=0) for each in (values, fresh))
    pod = POD("randomized_svd" if states.shape[1] >= MANY_STATES else "svd", rank=rank)
    candidates = []
    for partitioned, cut, optimal in itertools.product((False, True), (-1, 0, rank), (False, True)):
        dmd = [DMD(svd_rank=cut, opt=optimal) for _ in values] if partitioned else DMD(svd_rank=cut, opt=optimal)
        basis, rbf = copy.deepcopy(pod), RBF()
        model = ParametricDMD(dmd, basis, rbf)
        with contextlib.suppress(np.linalg.LinAlgError):
            model.fit(states, values)
            error = relative_error(model.forecasted_modal_coefficients, model.training_modal_coefficients)
            note = f"rank {rank}, {'partitioned' if partitioned else 'monolithic'}, svd_rank {cut}, opt {optimal}"
            candidates.append((np.nan_to_num(error, nan=np.inf), model, basis, rbf, note))
    _, model, basis, rbf, note = min(candidates, key=lambda candidate: candidate[0])
    if search_kernel:
        rbf.kernel = best_kernel(values, model.training_modal_coefficients)
    # `reconstructed_data` would hold every test's states at once.
    model.parameters = fresh
    coefficients = model.interpolated_modal_coefficients.real
    return lambda number, run: basis.expand(coefficients[number]), f"{note}, {rbf.kernel}"
