"""Spectral POD of snapshots or of their compression: the checks, the job and the warnings."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError, warn
from bigdmd.fitting.compression import Compression, expansion_of
from bigdmd.fitting.expansion import CompressionStage, Expansion
from bigdmd.linalg.jobs.running import resources_among, run_job
from bigdmd.linalg.stored import lasting
from bigdmd.model.frame import Frame
from bigdmd.runtime.folder import PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size
from bigdmd.spectral.cross_spectra import decompose, require_memory
from bigdmd.spectral.result import ACCURACY, Spectrum, describe_bands
from bigdmd.spectral.welch import Welch, default_length

_DEFAULT_MODES = 3
_SHORTEST_SEGMENT = 2


@with_shared_text
def spectrum(
    data: Snapshots | Compression,
    segment: int | None = None,
    modes: int = _DEFAULT_MODES,
    *,
    memory: Size | None = None,
    client: Any = None,
    threads: int | None = None,
    scratch: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Spectrum:
    """The power spectrum of the states about their mean, and their spectral POD modes at each frequency.

    Parameters
    ----------
    data : Snapshots or Compression
        Snapshots are compressed first. A compression is not read again, and its scales and weights set the norm.
    segment : int, optional
        The snapshots in each of Welch's segments, which have Hann windows and overlap by half. No segment spans two
        trajectories. By default a power of two near an eighth of the record, and at most 1,024.
    modes : int, default 3
        How many modes to find at each frequency.
    {resources}

    Returns
    -------
    Spectrum

    Raises
    ------
    BigDMDError
        If the data are (X, Xs) pairs, no trajectory is as long as a segment, or `memory` is too low.

    Warns
    -----
    BigDMDWarning
        If the compression does not hold the energies to 1% at every frequency, or a trajectory is too short to use.

    Examples
    --------
    >>> angle = 2 * np.pi * 0.125 * np.arange(256)
    >>> tone = bigdmd.spectrum(bigdmd.Snapshots(np.array([np.sin(angle), np.cos(angle)]), dt=1), segment=32)
    >>> float(tone.frequencies[tone.total.argmax()])
    0.125
    """
    resources = resources_among(locals())
    record = record_in(data, client)
    welch = checked_welch(record, segment, modes)
    _warn_of_short_trajectories(record, welch)
    if isinstance(data, Compression):
        work = functools.partial(_of_expansion, expansion_of(data), welch, int(modes))
    else:
        work = functools.partial(_of_record, record, welch, int(modes))
    return run_job(work, record.states, resources)


def record_in(data: Snapshots | Compression, client: Any = None) -> Record:
    return expansion_of(data).record if isinstance(data, Compression) else record_of(data, client=client)


def checked_welch(record: Record, segment: int | None, modes: int) -> Welch:
    """The segments that the arguments ask for. Mistakes are refused here, before anything is read."""
    if any(each.paired for each in record.segments):
        raise BigDMDError(
            "A spectrum needs snapshots in time order, and these data are (X, Xs) pairs. Give the trajectories "
            "that they came from, as Snapshots(states)."
        )
    if segment is None:
        length = max(_SHORTEST_SEGMENT, default_length(record))
    else:
        length = checks.whole("segment", segment, _SHORTEST_SEGMENT)
    if length > (longest := int(np.diff(record.starts).max())):
        whose = "the record" if len(record.segments) == 1 else "the longest trajectory"
        raise BigDMDError(
            f"A segment of {length:,} snapshots is longer than {whose}, which has {longest:,}. Shorten `segment`, "
            "leave it out, or give a longer record."
        )
    welch = Welch.of(record, length)
    _check_modes(checks.whole("modes", modes), welch.count(record), record.layout.size)
    return welch


def _check_modes(modes: int, segments: int, states: int) -> None:
    """Refuse more modes than the data can have. The default always passes, even for one signal or one segment."""
    if modes <= max(_DEFAULT_MODES, min(segments, states)):
        return
    if states <= segments:
        raise BigDMDError(f"modes={modes} is more than the number of states, {states:,}. Lower `modes`.")
    raise BigDMDError(
        f"modes={modes} is more than the number of segments, {segments:,}, and a frequency has at most one mode for "
        "each. Lower `modes`, or shorten `segment` to have more segments."
    )


def _warn_of_short_trajectories(record: Record, welch: Welch) -> None:
    lengths = np.diff(record.starts)
    if len(short := lengths[lengths < welch.length]):
        warn(
            f"Trajectories shorter than a segment of {welch.length:,} snapshots count only toward the mean: "
            f"{len(short):,} of {len(lengths):,}, with {short.sum():,} of the {lengths.sum():,} snapshots. To use "
            f"them, shorten `segment`; the shortest has {short.min():,}."
        )


def _of_record(record: Record, welch: Welch, modes: int, job: Job) -> Spectrum:
    # The rank is not known yet, so only what no rank would mend is refused before the read.
    require_memory(welch, 1, welch.count(record), modes, job)
    # What a cut costs the spectrum has a warning of its own.
    stage = dataclasses.replace(CompressionStage.of(record, None, False, None), warns_if_cut=False)
    expansion = stage.run_alone(job, "pass bigdmd.compress(data, state_rank) with a low state_rank (--state-rank)")
    return _of_expansion(expansion, welch, modes, job)


def _of_expansion(expansion: Expansion, welch: Welch, modes: int, job: Job) -> Spectrum:
    expansion = expansion.on_even_steps(job)
    record = expansion.record
    if expansion.resampling is not None:
        welch = checked_welch(record, welch.length, modes)
    frame = Frame(record.layout, lasting(expansion.vectors, job, "vectors"), multiplier=expansion.multiplier)
    result = Spectrum(frame, welch, welch.count(record), decompose(expansion, welch, modes, job))
    _warn_of_shortfall(result, expansion, job)
    return result


def _warn_of_shortfall(result: Spectrum, expansion: Expansion, job: Job) -> None:
    doubtful = {"the energies": ~result.accurate, "the total": result.total_errors > ACCURACY}
    places = [f"{name} at {describe_bands(result.frequencies, at)}" for name, at in doubtful.items() if at.any()]
    if not places:
        return
    left_out = expansion.lost**2 / expansion.record.states.shape[1]
    variance = left_out + result.total.sum() * (result.frequencies[1] - result.frequencies[0])
    job.warn(
        f"The compression's {expansion.rank:,} directions leave out about {100 * left_out / variance:.2g}% of the "
        f"variance. These may be more than {ACCURACY:.0%} too low: {'; '.join(places)}. `energy_errors` and "
        "`total_errors` say by how much. To hold more, pass bigdmd.compress(data, state_rank) with a higher "
        "state_rank (--state-rank)."
    )
