from bigdmd.data.archive import Archive
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots
from bigdmd.runtime.folder import Folder


def open_snapshots(path):
    return Snapshots._of(Record.load(Archive(Folder(path), "snapshots")))
