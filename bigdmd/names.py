"""What the name of a variable, a column or a dimension says about it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_UNITS = r"\s*[\[(].*[\])]$"
_TIME = (
    r"(times?|timestamps?|date|date_?time|valid_time|tspan)([ _/]?(\(.*\)|\[.*\])|[ _/](s|sec|ms|min|h|days?))?"
    r"|t([ _/]?[(\[](s|sec|ms|min|h|d)[)\]])?"
)
_TIME_WORDS = (
    r"\w*times?|time(stamp|s?vec|vector|values?|array)s?|zeit|temps|tiempo|t(out|vec|s|t)|sec(ond)?s|elapsed|millis"
)
_DATE_WORDS = r"date(time)?s?|datum|yyyymm\w*"
_TIME_WITH_A_SUFFIX = r"t (coord(inate)?s?|eval|grid|vec|values?|out|[mun]?s|sec)"
_NOT_THE_TIME = r"steps?|delta|dt|wall|cpu|bnds|bounds|zone|scale|constant|start|end|final|total|max|min(?!$)|creat\w+"
_COUNTER = (
    r"(time ?|write )?(step|sample|iter(ation)?|frame|row|index|idx|count(er)?|scan|cycle|record|number)s?"
    r"( (no|nr|num|number|id|index))?|[ikn]|no|nr|id|unnamed \d+|(node|cell|point) ?(number|id)s?"
)
_POSITION = (
    r"((pos(ition)?|coord(inate)?s?|points?) ?)?[xyz]( ?(coord(inate)?s?|pos(ition)?|pixels?|px|[cm]?m))?|points \d"
    r"|r|radius|lat(itude)?|lon(gitude)?|depth|height|altitude|level|pos(ition)?|distance|space|grid"
)
_RUN = (
    r"(run|traj(ectory)?|trial|experiment|episode|realization|realisation|member|ensemble)s?( (id|no|number|member))?"
)
_FLAG = r"(?P<valid>chc|(is ?)?valid)|(?P<invalid>flags?|mask|status)|(?P<type>vector ?type)|(?P<ratio>s(ig)?2n(oise)?)"


def folded(name: str) -> str:
    """Without the differences of letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_units(name: str) -> str:
    return re.sub(_UNITS, "", name)


def _words(name: str) -> str:
    """`flowTime [s]` and `flow-time` are both "flow time"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_units(name.strip()))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def is_time_name(name: str) -> bool:
    """`t`, `Time (s)` or `time_ms`, but not a temperature `T [K]`."""
    return re.fullmatch(_TIME, name.strip(), re.IGNORECASE) is not None


def hints_at_time(name: str) -> bool:
    """Also `tout`, `sim_time` or `t-coordinate`, whose values must bear it out. Not `Time Step` or `wall_time`."""
    words = _words(name)
    timely = any(re.fullmatch(f"{_TIME_WORDS}|{_DATE_WORDS}", word) for word in words.split())
    timely = timely or re.fullmatch(_TIME_WITH_A_SUFFIX, words) is not None
    return is_time_name(name) or (timely and not re.search(rf"\b({_NOT_THE_TIME})\b", words))


def is_date_name(name: str) -> bool:
    """`date`, `obs_date` or `YYYYMMDD`."""
    return re.search(rf"\b({_DATE_WORDS})\b", _words(name)) is not None


def could_be_temperature(name: str) -> bool:
    """`T`, `Tout`, `T_s` or `temps`, which hint at time too."""
    return re.fullmatch(r"T|T[ _]?(out|s|t)|[Tt]emps", without_units(name.strip())) is not None


def is_counter_name(name: str) -> bool:
    return name.strip() == "#" or re.fullmatch(_COUNTER, _words(name)) is not None


def is_position_name(name: str) -> bool:
    return re.fullmatch(_POSITION, _words(name)) is not None


def is_run_name(name: str) -> bool:
    return re.fullmatch(_RUN, _words(name)) is not None


def is_flag_name(name: str) -> bool:
    """The columns in which PIV programs say how good a vector is."""
    return flag_kind(name) is not None


def flag_kind(name: str) -> str | None:
    """Whether such a column marks the "valid" vectors or the "invalid" ones, or gives a "type" or a "ratio"."""
    match = re.fullmatch(_FLAG, _words(name))
    return match and match.lastgroup


def component_names(name: str | None, count: int) -> list[str | None]:
    """The names of the columns that a column of vectors becomes."""
    return [None if name is None else f"{name}_{index}" for index in range(count)]


def pattern_of(name: str) -> str:
    """With a * for each number, so that the names of one series are equal."""
    return re.sub(r"-?\d+([._p-]-?\d+)*([eE][+-]\d+)?", "*", name)


def abridge(names: Iterable[object], most: int = 10) -> str:
    texts = [str(name) for name in names]
    return ", ".join(texts if len(texts) <= most else [*texts[: most - 2], "…", texts[-1]])
