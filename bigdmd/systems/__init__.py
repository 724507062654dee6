"""The paper's example systems, as sources of data."""

from bigdmd.systems.burgers_equation import burgers, burgers_input
from bigdmd.systems.oscillators import van_der_pol

__all__ = ["burgers", "burgers_input", "van_der_pol"]
