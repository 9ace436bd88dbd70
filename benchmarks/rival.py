"""Tuned LightGBM with neighbour features: what a careful office would build.

Like `appraisal` at its defaults, it takes no neighbour feature from a property's own sales.
"""

import lightgbm
import numpy as np
import optuna
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.features.design import Design
from hedonic_cli.models.tree_inputs import TreeInputs

NEIGHBOURS = (1, 5, 15, 50)


def tuned_lightgbm(train, test, config, trials):
    """Log prices of the test sales."""
    design, inputs, y = Design.learn(train, config), TreeInputs.learn(train), train.log_price
    areas = train.regions.iloc[:, :1].drop_duplicates().to_numpy().T

    def linear_columns(sales):
        x = design.matrix(sales)
        dummies = sales.regions.iloc[:, :1].to_numpy() == areas if len(areas) else np.empty((len(x), 0))
        return np.hstack([x, x[:, design.positions("linear")] ** 2, dummies])

    slopes = np.linalg.lstsq(linear_columns(train), y)[0]
    residuals, tree = y - linear_columns(train) @ slopes, KDTree(train.xy)
    ids = [np.arange(len(train)), np.full(len(test), -1)]
    if train.property_id is not None:
        ids = np.split(pd.factorize(pd.concat([train.property_id, test.property_id]))[0], [len(train)])

    def features(sales, own):
        distance, near = tree.query(sales.xy, 60)
        others = np.argsort(ids[0][near] == own[:, None], axis=1, kind="stable")[:, :50]
        distance, near, line = (
            np.take_along_axis(distance, others, 1),
            np.take_along_axis(near, others, 1),
            linear_columns(sales) @ slopes,
        )
        columns = [part for k in NEIGHBOURS for part in (residuals[near[:, :k]].mean(axis=1), distance[:, k - 1])]
        return np.column_stack(
            [
                inputs.matrix(sales),
                line,
                *columns,
                np.median(y[near[:, :15]], axis=1),
                sales.day - train.day[near[:, 0]],
            ]
        ), line

    (x, line), (new, new_line) = features(train, ids[0]), features(test, ids[1])
    is_stopping = np.random.default_rng(0).random(len(y)) < 0.15

    def grow(choice, rows, trees, **options):
        parameters = {"objective": "huber", "learning_rate": 0.05, "verbosity": -1, "num_threads": 1} | choice
        target = y - parameters.pop("from_line") * line
        data = lightgbm.Dataset(x[rows], target[rows], categorical_feature=inputs.categorical, params=parameters)
        valid = [data.create_valid(x[is_stopping], target[is_stopping])] if options else []
        return lightgbm.train(parameters, data, trees, valid, **options)

    def objective(trial):
        trial.suggest_float("alpha", 0.02, 0.5, log=True)
        trial.suggest_int("num_leaves", 15, 255, log=True)
        trial.suggest_int("min_data_in_leaf", 5, 100, log=True)
        trial.suggest_float("feature_fraction", 0.3, 1)
        trial.suggest_float("lambda_l2", 0.01, 50, log=True)
        from_line = trial.suggest_categorical("from_line", [0, 1])
        booster = grow(trial.params, ~is_stopping, 3000, callbacks=[lightgbm.early_stopping(50, verbose=False)])
        trial.set_user_attr("trees", booster.best_iteration)
        return np.mean(
            np.abs(booster.predict(x[is_stopping], num_threads=1) + from_line * line[is_stopping] - y[is_stopping])
        )

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(objective, trials)
    booster = grow(study.best_params, slice(None), int(1.1 * study.best_trial.user_attrs["trees"]))
    return booster.predict(new, num_threads=1) + study.best_params["from_line"] * new_line
