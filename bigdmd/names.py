"""What the name of a variable, a column or a dimension says about it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_UNITS = r"\s*[\[(].*[\])]$"
_TIME = (
    r"(times?|timestamps?|date|date[_ /]?time|valid_time|tspan)([ _/]?(\(.*\)|\[.*\])|[ _/](s|sec|ms|min|h|days?))?"
    r"|t([ _/]?[(\[](s|sec|ms|min|h|d)[)\]])?"
)
_TIME_WORDS = (
    r"\w*times?|time(stamp|s?vec|vector|values?|array)s?|zeit|temps|tiempo|t(out|vec|s|t)|sec(ond)?s|elapsed|millis"
)
_DATE_WORDS = r"date(time)?s?|datum|yyyymm\w*"
_TIME_WITH_A_SUFFIX = r"t (coord(inate)?s?|eval|grid|vec|values?|out|[mun]?s|sec)"
_NOT_THE_TIME = r"steps?|delta|dt|wall|cpu|bnds|bounds|zone|scale|constant|start|end|final|total|max|min(?!$)|creat\w+"
DATE_PARTS = {
    "year": r"years?|yr|yy(yy)?",
    "quarter": r"quarter|qtr",
    "month": r"months?|mon?|mth|mm",
    "day": r"days?|dy|dd|day of month",
    "day of year": r"doy|day of year|year ?day|yday|julian ?day|jday|days?",
    "hour": r"hours?( (ending|beginning|of day))?|hr|hh|he",
    "minute": r"minutes?|min|mn|mi|mm",
    "second": r"seconds?|sec|ss",
}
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
_UNIT_SYMBOL = (
    r"([nuµμmchkMG]?(s|m|g|[lL]|A|V|W|Wh|J|N|Nm|Pa|bar|Hz|K|mol|rad|[oO]hm|Ω)|(°|º|[dD]eg(rees?)? ?)[CFK]?|[CF%1-]"
    r"|sec|seconds|min|hr?|d|rpm|RPM|pp[mb]|psi[ag]?|ft|in|lbf?|mph|dB|[vV]olts?|[aA]mps?|counts|n/a|none)(\^?-?\d|[²³])?"
)
_FLAG = r"(?P<valid>chc|(is ?)?valid)|(?P<invalid>flags?|mask|status)|(?P<type>vector ?type)|(?P<ratio>s(ig)?2n(oise)?)"


def folded(name: str) -> str:
    """A name without its differences of letter case and spacing, for comparing it with another."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_units(name: str) -> str:
    """A name without a unit in brackets at its end, such as that of `p [Pa]`."""
    return re.sub(_UNITS, "", name)


def _words(name: str) -> str:
    """A name as lower-case words without a unit: `flowTime [s]` and `flow-time` are both "flow time"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_units(name.strip()))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def is_unit(text: str) -> bool:
    """Whether a cell could be a unit, as `m/s`, `deg C`, `[kPa]` and an empty one could, or is a date's format."""
    unit = rf"{_UNIT_SYMBOL}([ */.·]{_UNIT_SYMBOL})*|[\[(].*[\])]|(?i:([ymdhs]{{2,4}}[-/.: ]?){{2,}})|"
    return re.fullmatch(unit, text.strip()[:40]) is not None


def is_time_name(name: str) -> bool:
    """Whether a name surely means time, as `t`, `Time (s)` and `time_ms` do. A temperature `T [K]` does not."""
    return re.fullmatch(_TIME, name.strip(), re.IGNORECASE) is not None


def hints_at_time(name: str) -> bool:
    """Whether a name may mean time, so that its values must decide.

    That is so for `tout`, `sim_time` and `t-coordinate`, but not for `Time Step` or `wall_time`.
    """
    words = _words(name)
    timely = any(re.fullmatch(f"{_TIME_WORDS}|{_DATE_WORDS}", word) for word in words.split())
    timely = timely or re.fullmatch(_TIME_WITH_A_SUFFIX, words) is not None
    return is_time_name(name) or (timely and not re.search(rf"\b({_NOT_THE_TIME})\b", words))


def is_date_name(name: str) -> bool:
    """Whether a name says that it holds dates, as `date`, `obs_date` and `YYYYMMDD` do."""
    return re.search(rf"\b({_DATE_WORDS})\b", _words(name)) is not None


def names_date_part(name: str, part: str) -> bool:
    """Whether a name is that of a part of a date or a time of day, such as the "month" or the "day of year"."""
    return re.fullmatch(DATE_PARTS[part], _words(name)) is not None


def could_be_temperature(name: str) -> bool:
    """Whether a name that hints at time may also be a temperature, as `T`, `Tout`, `T_s` and `temps` may."""
    return re.fullmatch(r"T|T[ _]?(out|s|t)|[Tt]emps", without_units(name.strip())) is not None


def is_counter_name(name: str) -> bool:
    return name.strip() == "#" or re.fullmatch(_COUNTER, _words(name)) is not None


def is_position_name(name: str) -> bool:
    return re.fullmatch(_POSITION, _words(name)) is not None


def is_run_name(name: str) -> bool:
    return re.fullmatch(_RUN, _words(name)) is not None


def is_flag_name(name: str) -> bool:
    """Whether a name is that of a column in which a PIV program says how good each vector is."""
    return flag_kind(name) is not None


def flag_kind(name: str) -> str | None:
    """What a PIV program's column of flags holds, by its name; None for any other name.

    It marks the "valid" vectors or the "invalid" ones, or gives each one's "type" or signal-to-noise "ratio".
    """
    match = re.fullmatch(_FLAG, _words(name))
    return match and match.lastgroup


def component_names(name: str | None, count: int) -> list[str | None]:
    """The names of the columns that a column of vectors becomes."""
    return [None if name is None else f"{name}_{index}" for index in range(count)]


def pattern_of(name: str) -> str:
    """A name with a * for each number in it, so that the names of one numbered series are equal."""
    return re.sub(r"-?\d+([._p-]-?\d+)*([eE][+-]\d+)?", "*", name)


def abridge(names: Iterable[object], most: int = 10) -> str:
    """Some names with commas between, and with "…" in place of those past the `most` that are shown."""
    texts = [str(name) for name in names]
    return ", ".join(texts if len(texts) <= most else [*texts[: most - 2], "…", texts[-1]])
