"""The arrays of a .npz that may be damaged. None is read before its size is known to be true."""

import math
import zipfile
from typing import IO

import numpy as np

#: jaxclone does not compress, but an archiver may have. A bomb expands a thousandfold.
_EXPANSION, _ALLOWANCE = 30, 2**24


class Members:
    def __init__(self, file: IO[bytes]):
        self._size = file.seek(0, 2)
        self._archive = zipfile.ZipFile(file)
        self._room = _EXPANSION * self._size + _ALLOWANCE

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def __getitem__(self, name: str) -> np.ndarray:
        info = self._archive.getinfo(f"{name}.npy")
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} has an unknown compression")
        stored = info.compress_type == zipfile.ZIP_STORED
        if info.compress_size > self._size or (stored and info.file_size != info.compress_size):
            raise ValueError(f"{name} claims {info.file_size:,} bytes, which the file lacks")
        self._room -= info.file_size
        if self._room < 0:
            raise ValueError(
                f"{name} would expand to {info.file_size:,} bytes; if the file was compressed on "
                "purpose, store it again without compression"
            )
        with self._archive.open(info) as file:
            version = np.lib.format.read_magic(file)
            shape, _, dtype = getattr(np.lib.format, f"read_array_header_{version[0]}_0")(file)
            sound = dtype.itemsize and not dtype.hasobject and max(shape, default=0) < 2**32
            if not sound or math.prod(shape) * dtype.itemsize != info.file_size - file.tell():
                raise ValueError(f"{name} claims to be {dtype}{list(shape)}, which it is not")
        with self._archive.open(info) as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            file.read(1)  # Only the end of a member triggers its checksum.
            return array
