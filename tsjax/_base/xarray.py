"""Labelled arrays, for those who have xarray."""

from typing import Any


def dataset(variables: dict[str, Any], coordinates: dict[str, Any], about: dict[str, Any]) -> Any:
    try:
        import xarray
    except ImportError:
        raise ImportError("`to_xarray` needs xarray. Install it: pip install xarray") from None
    return xarray.Dataset(variables, coordinates, about)
