"""Columns in which the unit was typed after the number: `12 oz`, `12.5 oz.`, `11 ounces`."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from schatten.io.tables.numbers import GAPS

_WITH_UNIT = (
    r"^(?P<number>[-+\x{2212}]?(?:[.,]?[0-9])+)(?P<space>\pZ*)"
    r"(?P<unit>[A-Za-z°µμ][A-Za-z°/²³ ]*[23]?)\.?$"
)
_SAMPLE = 200
# One unit in each group. A name of three letters or more may also have capitals, and a final s.
_UNITS = """
    oz ounce, lb lbs pound, g gr gram, kg kgs kilo kilogram, mg milligram, µg μg ug mcg,
    m meter metre, cm centimeter centimetre, mm millimeter millimetre, km kilometer kilometre,
    µm μm um, nm, in inch inches, ft foot feet, mi mile, ha hectare, m2 m² sqm, m3 m³, sqft,
    l L liter litre, ml mL milliliter millilitre, cl, gal gallon, s sec second, ms msec, min minute,
    h hr hour, d day, wk week, mo month, y yr year, °C C degc celsius, °F F degf fahrenheit,
    K kelvin, ° deg degree, V volt, mV, mA, W watt, kW, MW, Wh, kWh, MWh, kJ, kcal, Hz, kHz, MHz,
    GHz, Pa, hPa, kPa, bar, mbar, psi, mmHg, ppm, ppb, dB, rpm, bpm, mph, mpg, km/h kph kmh, m/s,
    mg/l, mg/dl, lx lux, kB, MB, GB, USD dollar, EUR euro, GBP, CHF
"""
_GROUPS = [group.split() for group in _UNITS.split(",")]
_NAMES = {name if len(name) < 3 else name.lower(): group[0] for group in _GROUPS for name in group}


def _known(unit: str) -> str | None:
    lower = unit.lower().replace(" ", "")
    forms = unit, *[lower] * (len(lower) > 1), *[lower.removesuffix("s")] * (len(lower) > 3)
    return next((_NAMES[form] for form in forms if form in _NAMES), None)


def is_unit(word: str) -> bool:
    """As under the name of a column: `kW`, `%` or `m3/h`."""
    return word == "%" or all(map(_known, word.split("/")))


def units_of(cells: Any) -> list[str]:
    """The units in a column of text, if most of its cells are amounts."""
    for some in cells[:_SAMPLE], cells:  # most columns fail on the first few
        typed = pc.extract_regex(some, _WITH_UNIT).drop_null()
        gaps = pc.is_in(some, pa.array(GAPS, some.type)).true_count
        if 2 * len(typed) <= len(some) - gaps and (gaps < len(some) or some is cells):
            return []
    numbers, spaces, units = typed.flatten()
    found = units.unique().to_pylist()
    # Without decimals, 3A and "4 door" are as likely to be names.
    measured = pc.match_substring_regex(numbers, "[.,]").true_count > len(numbers) / 2
    spaced = pc.not_equal(spaces, "").true_count > len(spaces) / 2
    if all(map(_known, found)) and (measured or spaced or min(map(len, found)) > 1):
        return list(dict.fromkeys(map(str, map(_known, found))))
    alike = len({unit.lower().removesuffix("s") for unit in found}) == 1
    return found[:1] if measured and spaced and alike and len(found[0]) > 2 else []


def without_units(cells: Any, units: list[str] | None = None) -> Any:
    """The bare numbers, if there is one unit throughout; and else the cells as they are."""
    if len(units_of(cells) if units is None else units) != 1:
        return cells
    return pc.replace_substring_regex(cells, _WITH_UNIT, r"\1")
