"""The network of the learned scale: what it sees, what it says, and its trained numbers."""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from tsjax._base.checks import finite
from tsjax._base.errors import InputError
from tsjax.algorithms._learned_bands import BANDS, SPANS

# Of a saved network. It stands for the meaning of the features and of the outputs too.
NETWORK_FORMAT = 1
_FEATURES, _WIDTH, _OUTPUTS = 41, 32, 2 * BANDS + 2
# Of the running means in `Surprises`.
_PACES = np.array([[1], [1 / 4], [1 / 30], [1 / 8], [1 / 100]], np.float32)


class Surprises(NamedTuple):
    """Running means of each clock's surprises: the last alone; a quick and a slow mean; their mean
    square; and the part that was not taken for noise."""

    means: Float[Array, "5 clocks"]

    def add(self, surprise: Array, noise: Array, measured: Bool[Array, " clocks"]) -> "Surprises":
        tame = surprise.clip(-4, 4)
        new = jnp.stack([surprise, tame, tame, tame**2, 1 - noise])
        return Surprises(self.means + measured * _PACES * (new - self.means))


class Evidence(NamedTuple):
    """What is known of each clock at one epoch."""

    # Variances, and the shares in a fair mean of the clocks.
    measured: Float[Array, "bands clocks"]
    modelled: Float[Array, "bands clocks"]
    shares: Float[Array, "bands clocks"]
    # The part of the model's slowest variance that is its own error. A fitted model has some.
    vagueness: Float[Array, " clocks"]
    # In standard deviations: this epoch's surprise; each band against the ensemble's; and the rate
    # against that of the long term.
    surprise: Float[Array, " clocks"]
    disagreement: Float[Array, "bands clocks"]
    astray: Float[Array, " clocks"]
    past: Surprises
    increments: Float[Array, " clocks"]
    doubt: Float[Array, " clocks"]


class Opinion(NamedTuple):
    # The logarithm of each clock's weight, less any constant.
    scores: Float[Array, "bands clocks"]
    # The part of the surprise that is noise, and the part of the rest that is a new rate.
    noise: Float[Array, " clocks"]
    new_rate: Float[Array, " clocks"]


class Network(eqx.Module):
    """The network of `Learned`: two layers that are the same for every clock. The second also sees
    the ensemble's mean of the first, so they serve any number of clocks.

    It corrects plain rules. Untrained, it leaves them as they are.

    Args:
        key: draws an untrained network. The trained one is `Learned(clocks).network`.
    """

    first: Float[Array, "width features"]
    first_bias: Float[Array, "width 1"]
    second: Float[Array, "width width"]
    context: Float[Array, "width width"]
    second_bias: Float[Array, "width 1"]
    last: Float[Array, "outputs width"]
    last_bias: Float[Array, "outputs 1"]

    def __init__(self, key: PRNGKeyArray) -> None:
        keys, draw = jax.random.split(key, 3), jax.nn.initializers.lecun_normal(-1, -2)
        self.first = draw(keys[0], (_WIDTH, _FEATURES), float)
        self.second = draw(keys[1], (_WIDTH, _WIDTH), float)
        self.context = draw(keys[2], (_WIDTH, _WIDTH), float) / 2
        self.first_bias = self.second_bias = jnp.zeros((_WIDTH, 1))
        self.last, self.last_bias = jnp.zeros((_OUTPUTS, _WIDTH)), jnp.zeros((_OUTPUTS, 1))

    def __call__(self, evidence: Evidence) -> Opinion:
        hidden = _ramp(self.first @ _features(evidence) + self.first_bias)
        ensemble = self.context @ (hidden @ evidence.shares[1])
        hidden = _ramp(self.second @ hidden + ensemble[:, None] + self.second_bias)
        said = 2 * (self.last @ hidden + self.last_bias)
        corrections, trust, (noise, new_rate) = said[:BANDS], said[BANDS:-2], said[-2:]

        # A weight is 1/variance, between the measured and the model's, and less for a young clock.
        measured, modelled = (_relative(x, evidence.shares) for x in evidence[:2])
        variance = measured + jax.nn.sigmoid(trust) * (modelled - measured)
        youth = 2 * jnp.log(1 + SPANS / (1 + evidence.increments))
        # Noise ends near 4.4σ, and a new rate gives the same surprise twice. Both gates shut faster
        # than a surprise grows, so whatever the network says, a wild reading does not leak.
        now, last = evidence.surprise, evidence.past.means[0]
        repeated = jnp.minimum(_size(now), _size(last)) - 1.5 * _size(now - last)
        return Opinion(
            scores=corrections - variance - youth,
            noise=jax.nn.sigmoid(noise + 7 - 7 * _size(now)),
            new_rate=jax.nn.sigmoid(new_rate - 6 + 9 * jnp.minimum(repeated, 1.5)),
        )


def _features(evidence: Evidence) -> Float[Array, "features clocks"]:
    """Logarithms of ratios, scaled to order one."""
    measured, modelled, shares, vagueness, now, disagreement, astray, past, increments, doubt = (
        evidence
    )
    last, quick, slow, square, dropped = past.means
    spectrum = jnp.log(measured)
    crowding = jnp.broadcast_to(shares[0] @ shares[0], now.shape)
    standing = [square + 0.05, 300 * dropped + 1, jnp.minimum(increments, 4000) / 200 + 0.02]
    standing += [100 * doubt + 0.1, 3 * crowding + 0.1, 30 * vagueness + 0.1]
    features = [
        _relative(measured, shares) / 3,
        _relative(modelled, shares) / 3,
        (jnp.diff(spectrum, axis=0) + 1.2) / 3,
        (spectrum - jnp.log(modelled)) / 4,
        _size(jnp.stack([now, last, now - last, now + last, 2 * quick, 5 * slow, astray + now])),
        _size(disagreement[1:]),
        jnp.log(jnp.stack(standing)) / 3,
    ]
    return jnp.concatenate(features).clip(-4, 4)


def _relative(variances: Array, shares: Array) -> Float[Array, "bands clocks"]:
    logs = jnp.log(variances)
    return logs - jnp.sum(shares * logs, axis=1, keepdims=True)


def _size(x: Array) -> Array:
    return jnp.log(1 + x**2) / 3


def _ramp(x: Array) -> Array:
    """`relu` with a round corner, so that a loss has a gradient everywhere."""
    return (x + jnp.sqrt(x**2 + 1 / 4)) / 2


def build_network(layers: Mapping[str, Any]) -> Network:
    """From its arrays, by their names."""
    like, arrays = _shapes(), []
    for name, shape in vars(like).items():
        if np.shape(layers[name]) != shape.shape:
            raise InputError(f"`{name}` must have shape {shape.shape}.")
        arrays.append(finite(name, np.asarray(layers[name], float)))
    return eqx.tree_at(lambda network: list(vars(network).values()), like, arrays)


def load_trained_network() -> Network:
    """The one that comes with tsjax, which bench/train.py makes."""
    return build_network(_load_layers())


@functools.cache
def _shapes() -> Network:
    return jax.eval_shape(lambda: Network(jax.random.key(0)))


@functools.cache
def _load_layers() -> dict[str, np.ndarray]:
    with (resources.files(__package__) / "learned.npz").open("rb") as file, np.load(file) as layers:
        return dict(layers)
