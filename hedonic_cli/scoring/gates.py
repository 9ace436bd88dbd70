"""The gates of `evaluate`, which are named `metric` for every model or `model.metric` for one."""

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.scoring.criteria import METRICS


def check_gates(config: Config) -> None:
    """Refuse a gate that could never be judged."""
    models = config.evaluate.models
    for gate in config.evaluate.gates:
        gated_model, _, metric = gate.rpartition(".")
        if metric in METRICS and gated_model in ("", *models):
            continue
        known = [f"{model}.{name}" for model in models for name in METRICS] if gated_model else METRICS
        raise InputError(f"evaluate.gates: '{gate}' names nothing that is scored. {suggestion(gate, known)}")


def missed_gates(means: pd.DataFrame, config: Config) -> list[str]:
    """A message for each gate, setting and model whose mean score is out of bounds."""
    missed = []
    for gate, bounds in config.evaluate.gates.items():
        gated_model, _, metric = gate.rpartition(".")
        low = -np.inf if bounds.min is None else bounds.min
        high = np.inf if bounds.max is None else bounds.max
        for (setting, model), rows in means.groupby(["setting", "model"], sort=False):
            if gated_model not in ("", model):
                continue
            # NaN, and so a miss, if the model has no such score
            mean = rows.loc[rows["metric"] == metric, "mean"].mean()
            if not low <= mean <= high:
                subject = f"{model} ({setting})" if setting else model
                missed.append(f"Gate missed: {metric} of {subject} is {mean:.4g}, outside [{low:g}, {high:g}].")
    return missed
