"""An index series, from format 2 to format 3."""

from hedonic_cli.plain import Packed


def upgrade(record: Packed) -> None:
    """A filter's fading sum of errors gives way to the evidence for a shift, of which it starts with none."""
    for calibration in record.document["calibrations"].values():
        for checkpoint in calibration["checkpoints"].values():
            history = checkpoint["history"]
            (periods,) = history.pop("lag")["shape"]
            history["doubt"] = {"shape": [periods], "dtype": "float64", "values": [0.0] * periods}
