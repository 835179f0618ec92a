"""JSON from results that hold arrays and NaN."""

import json
import math
from typing import Any


def plain_data(value: Any) -> Any:
    """Lists, dicts and plain values, with `None` for what is not a finite number."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(summary: dict[str, Any]) -> str:
    return json.dumps(plain_data(summary), indent=2, default=str) + "\n"
