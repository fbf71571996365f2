"""The checkpoint file: an `.npz` of named arrays and a JSON header. See docs/long-runs.md."""

import contextlib
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base._types import PyTree


class Format(NamedTuple):
    name: str
    version: int


SEARCH = Format("ceopt-jax checkpoint", 5)


def write(
    path: Path, header: dict[str, PyTree], arrays: dict[str, np.ndarray], kind: Format
) -> None:
    """Replace the file in one step, so that a crash leaves either the old or the new."""
    text = json.dumps({"format": kind.name, "version": kind.version, **header})
    path = path.resolve()
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            contents: dict[str, PyTree] = {"header": np.array(text), **arrays}
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
        _sync_folder(path.parent)
    except OSError as error:
        cause = error.strerror or error
        reason = f"cannot write the checkpoint {path}, which is left as it was: {cause}"
        raise OSError(error.errno, reason) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _sync_folder(folder: Path) -> None:
    """Make the rename outlast a power cut, on the systems that can open and sync a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_partials(path: Path) -> None:
    """Clear away what a process left that was killed while it wrote."""
    path = path.resolve()
    for other in path.parent.iterdir():
        middle = other.name.removeprefix(f"{path.name}.").removesuffix(".partial")
        if middle.isdigit() and other.name == f"{path.name}.{middle}.partial":
            with contextlib.suppress(OSError):
                other.unlink()


def damaged(path: Path, cause: object) -> ValueError:
    return ValueError(
        f"checkpoint: {path} is damaged or is not a checkpoint ({cause}). It is left as it was; "
        f"move it away to start afresh"
    )


def read(path: Path, kind: Format) -> tuple[dict[str, PyTree], dict[str, np.ndarray]]:
    """Read the header and the arrays of a file, and refuse one that is damaged or too new."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # NumPy stops reading at an array's end, short of where the checksum is compared.
                if (broken := archive.testzip()) is not None:
                    raise ValueError(f"bad checksum in {broken}")
            file.seek(0)
            with np.load(file, allow_pickle=False) as contents:
                arrays = dict(contents)
            header = json.loads(str(arrays.pop("header")))
            if header["format"] != kind.name:
                raise ValueError(f"its format is {header['format']!r}, and not {kind.name!r}")
            is_newer = header["version"] > kind.version
        except (
            *(zipfile.BadZipFile, zlib.error, OSError, EOFError),
            *(ValueError, KeyError, TypeError, RuntimeError),
        ) as error:
            raise damaged(path, error) from error
    if is_newer:
        raise ValueError(
            f"checkpoint: {path} has format version {header['version']}, newer than the "
            f"{kind.version} that this release reads. Upgrade to a later release"
        )
    return header, arrays
