"""The model's zarr format."""

from __future__ import annotations

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.model.delays import Delays
from bigdmd.model.envelope import Envelope
from bigdmd.model.fit_report import SPECTRA, report_from
from bigdmd.model.frame import Frame
from bigdmd.model.held_out import HeldOut
from bigdmd.model.hold import Hold
from bigdmd.model.modal import ModeErrors
from bigdmd.model.parametric import Parametric
from bigdmd.model.reduced import ReducedModel, Training
from bigdmd.model.terms import OPERATORS
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.job import Job
from bigdmd.store.archive import Archive, drafting


def write_model(model: ReducedModel, folder: Folder, overwrite: bool, job: Job) -> None:
    frame, training, report = model.frame, model.training, model.report.to_dict()
    small = {**model.operators, "start": training.start[:, None], "low": training.envelope.low}
    small["high"] = training.envelope.high
    optional = {"misfit": training.misfit, "spread": training.spread, "spectrum": training.spectrum}
    optional["mode_errors"] = None if training.modes is None else np.array(training.modes)
    about_delays = None
    if (delays := frame.delays) is not None:
        optional |= {"encoder": delays.encoder, "readout": delays.readout}
        optional["remembering"] = np.array([delays.offsets, delays.gains]) if len(delays.gains) else None
        about_delays = {"count": delays.count, "coordinates": delays.coordinates, "recent": delays.recent}
    if (hold := model.hold) is not None:
        optional |= {"hold_centre": hold.centre[:, None], "hold_whitening": hold.whitening}
    small |= {name: array for name, array in optional.items() if array is not None}
    large = {"basis": frame.vectors, "mean": frame.mean, "multiplier": frame.multiplier, "missed": frame.missed}
    with drafting(folder, "model", overwrite, job) as draft:
        for name, array in small.items():
            draft.write_array(name, array)
        for name, matrix in large.items():
            if matrix is not None:
                draft.write_matrix(name, matrix)
        draft.commit(
            structure=model.structure,
            continuous=model.continuous,
            feedthrough=model.feedthrough,
            delays=about_delays,
            held_rows=None if hold is None else hold.rows.tolist(),
            held_out=model.held_out and model.held_out.save(draft),
            parametric=model.parametric and model.parametric.save(draft),
            steps=training.steps,
            layout=frame.layout.save(draft),
            report=report,
        )


def read_model(folder: Folder) -> ReducedModel:
    with Archive.opening(folder, "model") as archive:
        archive.preload(list(archive.metadata["arrays"]))
        metadata, layout = archive.metadata, Layout.load(archive)
        basis = archive.lazy_if_large("basis")
        mean, multiplier, missed = (
            archive.lazy_if_large(name) if name in archive else None for name in ("mean", "multiplier", "missed")
        )
        envelope = Envelope(archive.array("low"), archive.array("high"), len(layout.input_names))
        misfit, spread, encoder, readout, remembering, spectrum, mode_errors = (
            archive.array(name) if name in archive else None
            for name in ("misfit", "spread", "encoder", "readout", "remembering", "spectrum", "mode_errors")
        )
        modes = None if mode_errors is None else ModeErrors(mode_errors[0], *mode_errors[1:].real)
        delays = None
        if about := metadata.get("delays"):
            offsets, gains = np.zeros((2, 0)) if remembering is None else remembering
            delays = Delays(about["count"], about["coordinates"], offsets, gains, about["recent"], encoder, readout)
        hold = None
        if rows := metadata.get("held_rows"):
            hold = Hold(np.array(rows), archive.array("hold_centre")[:, 0], archive.array("hold_whitening"))
        spectra = {name: archive.array(name)[0] for name in SPECTRA if name in archive}  # arrays in version 1
        return ReducedModel(
            metadata["structure"],
            {name: archive.array(name) for name in OPERATORS if name in archive or name == "A"},
            Frame(layout, basis, mean, multiplier, delays, missed),
            Training(archive.array("start")[:, 0], metadata["steps"], envelope, misfit, spread, modes, spectrum),
            report_from({**metadata["report"], **spectra}),
            continuous=metadata["continuous"],
            feedthrough=metadata.get("feedthrough", False),
            hold=hold,
            held_out=HeldOut.load(archive, about, basis.shape[1]) if (about := metadata.get("held_out")) else None,
            parametric=Parametric.load(archive, about) if (about := metadata.get("parametric")) else None,
        )
