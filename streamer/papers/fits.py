"""Fit a regressor with scikit-learn, and export it to the arrays that `estimation.regressors` runs."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.svm import SVR

from streamer.estimation.model.archive import Arrays
from streamer.estimation.model.terms import Array
from streamer.training.fit_forest import export_forest

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Fitted:
    """A regressor's name and arrays, beside the library's own object and its prediction from the same inputs."""

    regressor: str
    arrays: Arrays
    library: Any
    predict: Callable[[Array], Array]


def forest(inputs: Array, target: Array, settings: Settings, seed: int) -> Fitted:
    fitted = RandomForestRegressor(random_state=seed, n_jobs=-1, **settings).fit(inputs[:, -1], target)
    flat = export_forest(fitted)
    return _of("trees", fitted, roots=flat.roots, feature=flat.feature, value=flat.value, right=flat.right)


def linear(inputs: Array, target: Array, settings: Settings, seed: int) -> Fitted:
    fitted = LinearRegression().fit(inputs[:, -1], target)
    return _of("linear", fitted, out=fitted.coef_, out_bias=fitted.intercept_)


def support_vectors(inputs: Array, target: Array, settings: Settings, seed: int) -> Fitted:
    gamma = 1 / (inputs.shape[-1] * inputs.var())  # scikit-learn's default, which it does not hand back.
    # In points, so that the default margin of 0.1 is a tenth of one and not ten.
    fitted = SVR(gamma=gamma, **settings).fit(inputs[:, -1], 100 * target)
    arrays = {"vectors": fitted.support_vectors_, "gamma": np.array(gamma)}
    arrays |= {"out": fitted.dual_coef_[0] / 100, "out_bias": fitted.intercept_ / 100}
    return Fitted("kernel", arrays, fitted, lambda x: fitted.predict(x[:, -1]) / 100)


def network(inputs: Array, target: Array, settings: Settings, seed: int) -> Fitted:
    """One hidden layer, trained by back-propagation."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # The papers cap the iterations.
        fitted = MLPRegressor(random_state=seed, **settings).fit(inputs[:, -1], target)
    (hidden, out), (hidden_bias, out_bias) = fitted.coefs_, fitted.intercepts_
    name = {"logistic": "sigmoid_network", "relu": "relu_network"}[fitted.activation]
    return _of(name, fitted, hidden=hidden, hidden_bias=hidden_bias, out=out[:, 0], out_bias=out_bias)


def extreme_learning_machine(inputs: Array, target: Array, settings: Settings, seed: int) -> Fitted:
    """A hidden layer that stays random, and least squares for the output."""
    rng, size = np.random.default_rng(seed), settings["hidden"]
    hidden, bias = rng.uniform(-1, 1, (inputs.shape[-1], size)), rng.uniform(-1, 1, size)
    fitted = Ridge(settings["alpha"], solver="svd").fit(expit(inputs[:, -1] @ hidden + bias), target)
    arrays = {"hidden": hidden, "hidden_bias": bias, "out": fitted.coef_, "out_bias": np.array(fitted.intercept_)}
    return Fitted("sigmoid_network", arrays, fitted, lambda x: fitted.predict(expit(x[:, -1] @ hidden + bias)))


def _of(regressor: str, fitted: Any, **arrays: Any) -> Fitted:
    return Fitted(regressor, {k: np.asarray(a) for k, a in arrays.items()}, fitted, lambda x: fitted.predict(x[:, -1]))
