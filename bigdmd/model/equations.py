"""A model in the user's own variables, as operators and as text."""

from __future__ import annotations

import itertools
from collections import Counter

import numpy as np

from bigdmd.display import count_of, printable
from bigdmd.errors import BigDMDError
from bigdmd.model.at_value import at_value
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.terms import CONSTANT, TERMS, Term, factors_of, to_coefficients

# A product that never adds this share of the largest in its equation is not printed.
_NEGLIGIBLE = 1e-6
_SPELLINGS = {"linear": "{}", "logarithmic": "log|{}|", "reciprocal": "(1/{})"}


def has_original_form(model: ReducedModel) -> bool:
    """Whether the model can be written in the user's own variables, which takes full rank and no delays."""
    return model.frame.delays is None and model.rank == model.layout.size


def original_operators(model: ReducedModel) -> dict[str, np.ndarray]:
    """The operators that act on the user's own variables x, uncentred and unscaled.

    They follow from putting z = encoder @ x + shift in each term, and taking the state equation back to x.
    """
    if not has_original_form(model):
        have = count_of(model.delay_count, "delay") if model.delay_count else f"rank {model.rank}"
        raise BigDMDError(
            f"Operators in your own variables need rank {model.layout.size:,}, one for each state, and no delays. "
            f"This model has {have}. Fit it so, or leave `original` out."
        )
    frame = model.frame
    basis = frame.basis.load()
    encoder = np.linalg.inv(basis)
    mean = np.zeros((model.rank, 1)) if frame.mean is None else frame.unweighted(frame.mean).load()
    found: dict[str, np.ndarray] = {}
    for term in model.terms:
        for side, name in enumerate(term.operators):
            if name in model.operators:
                rows = model.operators[name] if side else basis @ model.operators[name]
                shift = None if frame.mean is None else -encoder @ mean[:, 0]
                for lower, part in _substituted(term, rows.reshape(-1, *term.extents(model.sizes)), encoder, shift):
                    found[lower.operators[side]] = found.get(lower.operators[side], 0) + part
    if frame.mean is not None and not model.continuous:
        found["constant"] = found["constant"] + mean
    return found


def _substituted(
    term: Term, tensor: np.ndarray, encoder: np.ndarray, shift: np.ndarray | None
) -> list[tuple[Term, np.ndarray]]:
    """What one term gives when z = encoder @ x + shift is put in it, as pairs of a term and its matrix.

    Through the shift, it also adds to the terms that have fewer states in them.
    """
    inputs = term.parts.count("input")
    states, parts = len(term.parts) - inputs, []
    for kept in itertools.product((True,) if shift is None else (True, False), repeat=states):
        part = tensor
        for keeps in kept:  # each takes the first axis of z, and puts that of x last
            part = np.tensordot(part, encoder if keeps else shift, (1 + inputs, 0))  # type: ignore[arg-type]
        lower = next(
            each for each in TERMS if (each.parts.count("input"), len(each.parts)) == (inputs, inputs + sum(kept))
        )
        parts.append((lower, part.reshape(len(tensor), -1)))
    return parts


def equations(model: ReducedModel) -> str:
    """The model as text, in the user's variables if it can be written in those, and otherwise in z."""
    if model.parametric is not None and model.parametric.of_runs:
        raise BigDMDError("This model interpolates the runs of one model for each value. Take at(parameters) first.")
    envelope, operators = model.training.envelope, model.operators
    low, high = envelope.low[0] + 1j * envelope.low[1], envelope.high[0] + 1j * envelope.high[1]
    reach = np.maximum(np.abs(low), np.abs(high))
    if model.frame.delays is not None:
        reach = np.append(reach[: envelope.inputs], np.full(model.rank, envelope.state_reach))
    states = [f"z[{row}]" for row in range(model.rank)]
    if has_original_form(model):
        operators = original_operators(model)
        states = [model.layout.name_of(row).replace("states[", "x[") for row in range(model.rank)]
        middle = model.frame.decode(((low + high) / 2)[envelope.inputs :, None], gaps=False).load()[:, 0]
        reach[envelope.inputs :] = (
            np.abs(middle) + np.abs(model.frame.basis.load()) @ np.abs(high - low)[envelope.inputs :] / 2
        )
    terms = [term for term in (CONSTANT, *TERMS[:-1]) if term.operators[0] in operators]
    factors, names = factors_of(terms, model.sizes), ["", *model.input_names, *states]
    largest = np.append(1, reach)[factors].prod(axis=0)
    products = [_product_text([names[index] for index in sorted(column) if index]) for column in factors.T]
    coefficients = to_coefficients(operators, terms, model.sizes)
    if model.parametric is not None:
        coefficients, multipliers, sizes = _with_parameters(model, terms)
        products = [f"{multiplier} {product}".strip() for multiplier in multipliers for product in products]
        largest = np.outer(sizes, largest).ravel()
    sides = [f"d{name}/dt" if model.continuous else f"next {name}" for name in states] + list(model.output_names)
    lines = []
    for side, row in zip(sides, coefficients, strict=True):
        shown = np.flatnonzero(np.abs(row) * largest > _NEGLIGIBLE * np.max(np.abs(row) * largest))
        text = " ".join(f"{_signed(row[index])} {products[index]}".strip() for index in shown) or "0"
        lines.append(f"{side} = {'-' + text[2:] if text[0] == '-' else text.removeprefix('+ ')}")
    return "\n".join(printable(line.replace("\n", " ")) for line in lines)


def _with_parameters(model: ReducedModel, terms: list[Term]) -> tuple[np.ndarray, list[str], np.ndarray]:
    """A sweep's coefficients as a polynomial in the parameters on their scales, not normalised to −1 to 1.

    It returns the blocks of coefficients side by side, the text of each block's monomial, and that monomial's largest
    size in the training range.
    """
    assert model.parametric is not None
    lift, names = model.parametric.lift, model.layout.parameter_names
    # The coefficients are a polynomial in the parameters on their scales, so some of its values determine it.
    values = np.random.default_rng(0).uniform(lift.low, lift.high, (4 * len(lift.monomials) + 1, len(names)))
    monomials = np.hstack([np.ones((len(values), 1)), lift.products(lift.on_scales(values))])
    sizes, samples = np.abs(monomials).max(axis=0), []
    for each in values:
        own = at_value(model, each)
        operators = original_operators(own) if has_original_form(own) else own.operators
        samples.append(to_coefficients(operators, terms, model.sizes))
    blocks = np.tensordot(np.linalg.pinv(monomials / sizes) / sizes[:, None], samples, 1)
    spelled = [_SPELLINGS[scale].format(name) for name, scale in zip(names, lift.scales, strict=True)]
    texts = [_product_text([spelled[index] for index in monomial]) for monomial in [(), *lift.monomials]]
    return np.hstack(list(blocks)), texts, sizes


def _product_text(names: list[str]) -> str:
    return " ".join(name if power == 1 else f"{name}^{power}" for name, power in Counter(names).items())


def _signed(value: complex) -> str:
    return f"+ ({value:.5g})" if np.iscomplexobj(value) else f"{'-' if value.real < 0 else '+'} {abs(value):.5g}"
