"""The saved network of the learned scale: a NumPy archive of its layers, with no pickle."""

import io
import os
import zipfile
from pathlib import Path

import numpy as np

from tsjax._base.checks import instance
from tsjax._base.errors import InputError
from tsjax.algorithms import NETWORK_FORMAT, Network, build_network
from tsjax.io.store._atomic import write_whole


def save_network(path: str | os.PathLike, network: Network) -> None:
    """Save a network of `Learned`, for `load_network` or for `tsjax scale --network`."""
    write_whole(Path(path), encode_network(network))


def load_network(path: str | os.PathLike) -> Network:
    """The network that `save_network` wrote, or the network.npz of a run.

    Returns:
        What `network=` takes.

    Raises:
        InputError: the file is damaged, or of a later release.
    """
    try:
        with np.load(path, allow_pickle=False) as archive:
            layers = dict(archive)
        if (version := int(layers.pop("format"))) <= NETWORK_FORMAT:
            return build_network(layers)
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a saved network of tsjax, or is damaged.") from None
    raise InputError(
        f"{path} has format {version}, and this tsjax reads up to {NETWORK_FORMAT}. Upgrade tsjax."
    )


def encode_network(network: Network) -> bytes:
    instance("network", network, Network)
    np.savez(buffer := io.BytesIO(), format=NETWORK_FORMAT, **vars(network))
    return buffer.getvalue()
