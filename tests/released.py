"""The data behind the version 2 fixtures: whole numbers, so they are the same on every platform."""

import numpy as np
import pandas as pd

_STEPS = np.arange(600)
_STATE = _STEPS // 25 % 2
_X = (_STEPS * 37 % 101 - 50) / 25
_NOISE = (_STEPS * 7919 % 31 - 15) / 16

TABLE = pd.DataFrame(
    {
        "id": _STEPS // 200,
        "y": 2.0 * _STATE + (1 - _STATE / 2) * _X + _NOISE,
        "z": _STATE - _X / 2 + (_STEPS * 613 % 29 - 14) / 16,
        "count": _STEPS * 53 % 4 + 5 * _STATE + (_X > 0),
        "x": _X,
        "price": 1 + _STEPS * 11 % 43 / 4,
        "hour": _STEPS % 24,
        "soil": np.array(["dry", "wet", "moist"])[_STEPS * 5 % 7 % 3],
        "flag": _STEPS % 11 < 4,
        "unit price": _STEPS * 17 % 19 / 8,
    }
)
