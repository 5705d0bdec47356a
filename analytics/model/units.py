"""Units of flow and of pressure as a water utility writes them, in the model's L/s and metres of water."""

import re

_GALLON, _DAY, _PASCAL = 3.785411784, 86_400, 1 / 9806.65


def _spelt(sizes: dict[str, float]) -> dict[str, float]:
    return {word: size for words, size in sizes.items() for word in words.split()}


FLOW_UNITS = _spelt(
    {
        "l/s lps l/sec": 1.0,
        "l/min lpm l/m": 1 / 60,
        "l/h lph l/hr": 1 / 3600,
        "m3/s cms": 1e3,
        "m3/min": 1e3 / 60,
        "m3/h m3/hr m3h cmh": 1 / 3.6,
        "m3/d m3/day cmd": 1e3 / _DAY,
        "mld ml/d ml/day": 1e6 / _DAY,
        "gpm gal/min usgpm": _GALLON / 60,
        "gpd gal/d gal/day": _GALLON / _DAY,
        "mgd": 1e6 * _GALLON / _DAY,
        "imgd": 4.54609e6 / _DAY,
        "cfs ft3/s": 28.316846592,
        "afd": 43_560 * 28.316846592 / _DAY,
    }
)
HEAD_UNITS = _spelt(
    {
        "m mh2o mwc mws mca mce meter meters metre metres": 1.0,
        "cm cmh2o": 0.01,
        "mm mmh2o": 1e-3,
        "ft feet fth2o": 0.3048,
        "in inh2o": 0.0254,
        "bar barg": 1e5 * _PASCAL,
        "mbar hpa": 100 * _PASCAL,
        "psi psig": 6894.757293 * _PASCAL,
        "pa": _PASCAL,
        "kpa": 1e3 * _PASCAL,
        "mpa": 1e6 * _PASCAL,
        "kg/cm2 kgf/cm2": 10.0,
    }
)


def unit_key(unit: str) -> str:
    """A unit as the tables above spell it: `m³/h` gives `m3/h`."""
    return re.sub(r"[\s^.()]", "", unit.casefold().translate(str.maketrans("²³₂", "232")))


def litres_in(text: str) -> float | None:
    """The flow in a text, in L/s, or None. A bare number is in L/s.

    >>> litres_in("3L/s"), litres_in("36 m³/h"), litres_in("2"), litres_in("a lot")
    (3.0, 10.0, 2.0, None)
    """
    found = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(.*)", text)
    size = FLOW_UNITS.get(unit_key(found[2]) or "l/s") if found else None
    return float(f"{float(found[1]) * size:.12g}") if found and size else None
