"""A colour and a marker for each method and sampler."""

import zlib
from typing import Any

# Mostly Okabe and Ito's and Paul Tol's colours, which colour-blind readers can tell apart. Markers do the same in grey.
_STYLES = {
    "saga": ("#0072B2", "o"),
    "svrg": ("#E69F00", "s"),
    "svrg++": ("#009E73", "^"),
    "svrg++nus": ("#D55E00", "D"),
    "pointsaga": ("#CC79A7", "v"),
    "svrgnus": ("#56B4E9", "P"),
    "sag": ("#882255", "X"),
    "iag": ("#AA33CC", "<"),
    "sdca": ("#117733", "s"),
    "catalystsdca": ("#999933", "^"),
    "pegasos": ("#8C564B", "h"),
    "gradientdescent": ("#000000", "p"),
    "nesterov": ("#332288", ">"),
    "growingbatch": ("#44AA99", "*"),
    "sgd": ("#777777", "o"),
    "adam": ("#000000", "x"),
    "uniform": ("#777777", "o"),
    "averagedsgd": ("#BBAA66", "d"),
    "shuffled": ("#AA4499", "v"),
    "lipschitz": ("#88CCEE", "s"),
    "partiallybiased": ("#6655CC", "^"),
    "oracle": ("#225522", "*"),
    "srg": ("#EE7733", "s"),
    "srg+": ("#994400", "P"),
    "vrb": ("#CC3311", "D"),
    "mabs": ("#33BBEE", "<"),
    "awsgd": ("#009988", ">"),
}
_OTHER_COLOURS = ("#332288", "#56B4E9", "#882255", "#999933", "#000000", "#8C564B", "#777777", "#AA33CC", "#117733")
_OTHER_MARKERS = "PX*<>ph"


def _name_key(name: object) -> str:
    """What the spellings of a method's name share: "SVRG++" is "svrg_plus_plus"."""
    return "".join(c for c in str(name).lower().replace("_plus", "+") if c not in " -_()")


def style(name: str) -> dict[str, Any]:
    """The `color` and `marker` of a method or sampler, for your own plots. They depend on the name alone.

    Examples:
        >>> sorted(vr.plot.style("SAGA"))
        ['color', 'marker']
    """
    digest = zlib.crc32(_name_key(name).encode())  # hash() differs from one process to the next
    other = _OTHER_COLOURS[digest % len(_OTHER_COLOURS)], _OTHER_MARKERS[digest % len(_OTHER_MARKERS)]
    return dict(zip(("color", "marker"), _STYLES.get(_name_key(name), other), strict=True))
