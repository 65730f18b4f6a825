"""A panel with columns that must not get out, and a search for them in what was written."""

import zipfile
from pathlib import Path

import h5py
import numpy as np

from tests.estimation.small_fits import firms

PAY = 734567.25
TRACES = {
    "mailbox": [b"mailbox", b"@clinic.test"],
    "diagnosis": [b"diagnosis", b"asthma", b"eczema"],
    "salary": [b"salary", b"734567", b"734,567", np.float64(PAY).tobytes()],
    "sector": [b"steel", b"retail"],
}
"""By column, the bytes that give it away."""


def private():
    """The firms with further labels. All but the mailbox tell the groups apart."""
    table = firms()
    is_steel = table["sector"] == "steel"
    return table.assign(
        mailbox=table["firm"].str.replace(" ", "") + "@clinic.test",
        diagnosis=np.where(is_steel, "asthma", "eczema"),
        salary=np.where(is_steel, PAY, 1.5),
    )


def contents(path):
    """A file's bytes, and those of all that is packed or compressed within it."""
    parts = [Path(path).read_bytes()]

    def add(_, item):
        parts.append(repr(dict(item.attrs)).encode())
        if isinstance(item, h5py.Dataset):
            values = np.asarray(item[()])
            is_text = values.dtype.kind == "O"
            parts.append(repr(values.tolist()).encode() if is_text else values.tobytes())

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            add("/", file)
            file.visititems(add)
    elif zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as file:
            parts += map(file.read, file.namelist())
    return b"".join(parts)


def columns_in(written):
    written = written if isinstance(written, bytes) else contents(written)
    return {name for name, traces in TRACES.items() if any(one in written for one in traces)}
