"""The paper's formulas in dense NumPy, sharing no code with the package, and small systems to try them on."""

from types import SimpleNamespace

import numpy as np

STRUCTURES = ("linear", "bilinear", "quadratic", "quadratic-bilinear")
NAMES = {"x": "AC", "u": "BD", "ux": "NF", "xx": "QK", "xxx": "GL", "1": ("constant", "output_constant")}


def relative(found, wanted):
    return np.linalg.norm(np.asarray(found) - wanted) / np.linalg.norm(wanted)


def equal(found, wanted, **options):
    """For lazy arrays too."""
    return np.array_equal(np.asarray(found), np.asarray(wanted), **options)


def same_set(found, wanted):
    """The largest distance from a member of either set of numbers to the other set."""
    distances = np.abs(np.subtract.outer(found, wanted))
    return max(distances.min(axis=0).max(), distances.min(axis=1).max())


def columnwise_kron(left, right):
    return np.einsum("ik,jk->ijk", left, right).reshape(-1, left.shape[1])


def blocks(x, u, structure, constant=False):
    found = {"x": x}
    if u is not None:
        found["u"] = u
    if "bilinear" in structure or (structure == "cubic" and u is not None):
        found["ux"] = columnwise_kron(u, x)
    if "quadratic" in structure or structure == "cubic":
        found["xx"] = columnwise_kron(x, x)
    if structure == "cubic":
        found["xxx"] = columnwise_kron(x, found["xx"])
    if constant:
        found["1"] = np.ones((1, x.shape[1]))
    return found


def omega(x, u, structure):
    return np.vstack(list(blocks(x, u, structure).values()))


def fit(states, inputs=None, outputs=None, *, structure, rank, lift_tol=0.0, lift_rank=None, ridge=0.0, prior="zero",
        quadratic_weight=1.0, bilinear_weight=1.0, input_weight=1.0, center=False, multiplier=1.0):  # fmt: skip
    """Each of the first three arguments is a list with one array for each trajectory."""
    multiplier = np.reshape(multiplier, (-1, 1))
    states = [multiplier * each for each in states]
    mean = np.hstack(states).mean(axis=1, keepdims=True) * center
    x, xs = (np.hstack([each[:, span] for each in states]) - mean for span in (slice(-1), slice(1, None)))
    u, y = (
        signal and np.hstack([np.atleast_2d(s)[:, : each.shape[1] - 1] for s, each in zip(signal, states, strict=True)])
        for signal in (inputs, outputs)
    )
    weights = {"x": 1, "u": input_weight, "1": input_weight, "ux": bilinear_weight, "xx": quadratic_weight}
    weights["xxx"] = quadratic_weight**2
    parts = blocks(x, u, structure, center)
    left, values, right = np.linalg.svd(np.vstack([b / weights[key] for key, b in parts.items()]), full_matrices=False)
    p = lift_rank or int(np.sum(values > max(lift_tol, 1e-14) * values[0]))
    inverse = right[:p].conj().T * (values / (values**2 + (ridge * values[0]) ** 2))[:p] @ left[:, :p].conj().T
    basis = np.linalg.svd(xs, full_matrices=False)[0][:, :rank]
    shift = x if prior == "identity" else 0
    rows = [basis.conj().T @ (xs - shift) @ inverse] + ([] if y is None else [y @ inverse])
    eye = np.eye(0 if u is None else len(u))
    projectors = {"x": lambda: basis, "u": lambda: eye, "1": lambda: np.eye(1)}
    projectors |= {"ux": lambda: np.kron(eye, basis), "xx": lambda: np.kron(basis, basis)}
    projectors["xxx"] = lambda: np.kron(basis, np.kron(basis, basis))
    operators, top = {}, 0
    for key, block in parts.items():
        for name, row in zip(NAMES[key], rows, strict=False):
            operators[name] = row[:, top : top + len(block)] / weights[key] @ projectors[key]()
        top += len(block)
    operators["A"] += np.eye(rank) * (prior == "identity")
    return SimpleNamespace(
        operators=operators, basis=basis, mean=mean, multiplier=multiplier, values=values, p=p, start=x[:, 0]
    )


def step(operators, z, u, which=0):
    """The state equation, or with `which` = 1 the output equation."""
    products = {"x": z, "u": u, "ux": np.kron(u, z), "xx": np.kron(z, z), "1": np.ones(1)}
    if "G" in operators:
        products["xxx"] = np.kron(z, products["xx"])
    present = ((operators.get(NAMES[key][which]), product) for key, product in products.items())
    return sum(np.reshape(matrix, (-1, len(product))) @ product for matrix, product in present if matrix is not None)


def run(operators, start, inputs):
    states, outputs = [start], []
    for u in inputs.T:
        outputs.append(step(operators, states[-1], u, 1))
        states.append(step(operators, states[-1], u))
    return np.array(states).T, np.array(outputs).T


def simulate(fitted, inputs):
    """Full states in the user's units, and outputs, from the first training snapshot."""
    reduced, outputs = run(fitted.operators, fitted.basis.conj().T @ fitted.start, inputs)
    return (fitted.basis @ reduced + fitted.mean) / fitted.multiplier, outputs


def operators_of(model):
    return {name: getattr(model, name) for pair in NAMES.values() for name in pair if getattr(model, name) is not None}


class System:
    """A random, stable system of some structure."""

    def __init__(self, structure, states=4, inputs=2, outputs=2, *, complex_=False, seed=0):
        self.random, self.complex_ = np.random.default_rng(seed), complex_
        self.sizes = (states, inputs, outputs)
        widths = {"x": states, "u": inputs}
        widths |= {"ux": inputs * states} if "bilinear" in structure else {}
        widths |= {"xx": states**2} if "quadratic" in structure else {}
        self.operators = {}
        for key, width in widths.items():
            for name, height in zip(NAMES[key], (states, outputs), strict=True):
                matrix = self.draw(height, width) * (0.3 if key in ("x", "u") else 0.1 / max(1, width) ** 0.5)
                if key == "xx":
                    cube = matrix.reshape(height, states, states)
                    matrix = (cube + cube.transpose(0, 2, 1)).reshape(height, width) / 2
                if matrix.size:
                    self.operators[name] = matrix
        self.operators["A"] = 0.8 * np.linalg.qr(self.draw(states, states))[0]

    def draw(self, *shape):
        real = self.random.standard_normal(shape)
        return (real + 1j * self.random.standard_normal(shape)) / 2**0.5 if self.complex_ else real

    def trajectories(self, *lengths, noise=0.0):
        """Lists of states, inputs and outputs; the last two are None if the system has none."""
        states, inputs, outputs = [], [], []
        for steps in lengths:
            inputs.append(0.4 * self.draw(self.sizes[1], steps))
            x, y = run(self.operators, 0.3 * self.draw(self.sizes[0]), inputs[-1])
            states.append(x + noise * self.draw(*x.shape))
            outputs.append(y)
        return states, inputs if self.sizes[1] else None, outputs if self.sizes[2] else None


def with_spectrum(rows, columns, values, *, complex_=False, seed=0):
    random = np.random.default_rng(seed)

    def orthonormal(size):
        parts = random.standard_normal((2, size, len(values)))
        return np.linalg.qr(parts[0] + 1j * parts[1] if complex_ else parts[0])[0]

    return orthonormal(rows) * values @ orthonormal(columns).conj().T
