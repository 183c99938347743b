"""Saving figures."""

import io
from pathlib import Path
from typing import Any

from pyomo_wdn.errors import InputError
from pyomo_wdn.io.text import FilePath, write_atomically

FORMATS = ("png", "svg", "pdf")


def picture_format(path: FilePath) -> str:
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in .{', .'.join(FORMATS)}")
    return suffix


def save(figure: Any, path: FilePath) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=picture_format(path), dpi=150)
    write_atomically(path, picture.getvalue())
