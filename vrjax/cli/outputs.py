"""Where commands write. Each place is checked before the work, not after it."""

import os
from pathlib import Path


def check(flag: str, path: Path, *inputs: str | Path | None) -> None:
    if path.is_dir():
        raise ValueError(f"{flag} needs a file name, but {path} is a folder.")
    if not path.parent.is_dir():
        raise ValueError(f"{flag} {path}: there is no folder {path.parent}.")
    for source in inputs:
        if source is not None and path.is_file() and os.path.isfile(source) and path.samefile(source):
            raise ValueError(f"{flag} {path} would overwrite this command's own input.")
    # A file is replaced through a draft beside it. A pipe or a device is written as it is.
    needed = [path] if path.exists() else []
    needed += [path.resolve().parent] if path.is_file() or not path.exists() else []
    if not all(os.access(place, os.W_OK) for place in needed):
        raise ValueError(f"Cannot write to {path}: permission denied. Choose another place with {flag}.")


def check_plot(path: Path, *inputs: str | Path | None) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    check("--plot", path, *inputs)
    formats = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"})  # pgf needs a TeX installation
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot {path}: the name must end in an image format, one of {', '.join(formats)}.")
