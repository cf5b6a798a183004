"""The container of every model file: an .npz of plain arrays and one JSON object. Nothing in it is ever executed."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from streamer.estimation.errors import InputError

Arrays = Mapping[str, NDArray[Any]]

MAGIC = "soc-stream model"
# Unpacked. Our own models take about 2 MB.
MAX_MODEL_BYTES = 256 << 20
MAX_ARRAYS = 256
# A fixed date makes the same model the same bytes.
ZIP_DATE = (1980, 1, 1, 0, 0, 0)
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_CONTENT_DAMAGE = (KeyError, ValueError, SyntaxError, TokenError, TypeError)


def damaged(path: Path, cause: object) -> InputError:
    """The error for a file that cannot be used as a model."""
    return InputError(f"{path}: not a soc-stream model, or a damaged one ({cause}). Copy it again, or train a new one.")


def write_archive(path: Path, metadata: Mapping[str, Any], arrays: Arrays) -> None:
    """Write the file whole or not at all, so that a failure leaves an earlier model in place."""
    text = json.dumps({"format": MAGIC, **metadata}, allow_nan=False).encode()
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in {"metadata": np.frombuffer(text, np.uint8), **arrays}.items():
                    content = io.BytesIO()
                    np.save(content, np.asarray(array, order="C"), allow_pickle=False)
                    archive.writestr(zipfile.ZipInfo(f"{name}.npy", ZIP_DATE), content.getvalue(), zipfile.ZIP_DEFLATED)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write the model ({error.strerror}). Choose another place.") from error
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path) -> tuple[dict[str, Any], Arrays]:
    """Return the metadata and the arrays, all of which hold finite numbers."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if len(members) > MAX_ARRAYS or sum(member.file_size for member in members) > MAX_MODEL_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_MODEL_BYTES >> 20} MiB or {MAX_ARRAYS} arrays")
            arrays = {m.filename.removesuffix(".npy"): _array(archive, m) for m in members}
        metadata = json.loads(arrays.pop("metadata").tobytes()) if "metadata" in arrays else None
    except PermissionError:
        raise InputError(f"{path}: no permission to read the model. Change its owner or mode.") from None
    except _ZIP_DAMAGE + _CONTENT_DAMAGE as error:
        raise damaged(path, getattr(error, "strerror", None) or error) from None
    if not isinstance(metadata, dict) or metadata.get("format") != MAGIC:
        raise damaged(path, "it has no description of itself")
    return metadata, arrays


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    # zipfile limits how much it unpacks at once only for these two.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is packed in an unknown way")
    # np.load would allocate whatever size a header claims.
    with archive.open(member) as file:
        content = io.BytesIO(file.read(member.file_size))
    if npy.read_magic(content) != (1, 0):
        raise ValueError(f"{member.filename} is in an unknown layout")
    shape, fortran, dtype = npy.read_array_header_1_0(content)
    numbers = content.read()
    if fortran or dtype.kind not in "iuf" or prod(shape) * dtype.itemsize != len(numbers):
        raise ValueError(f"{member.filename} is not a plain array of numbers")
    array = np.frombuffer(numbers, dtype).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError(f"{member.filename} holds NaN or infinity")
    return array
