import pytest

from jaxrel.errors import ModelError
from jaxrel.model.schema.quantities import RATE, TEMPERATURE, TEMPERATURE_DIFFERENCE, TIME, Quantity
from jaxrel.model.units import are_comparable, parse_unit

POWER = Quantity(("power", "apparent power", "reactive power"))


@pytest.mark.parametrize(
    ("rule", "inner", "spellings"),
    [
        (TIME, 48, ["48 h", "48h", " 48 Hours ", "2 d", "2880 min", "172800 s", "4.8e1 hr", "48\u00a0h", (2, "d")]),
        (TIME, 8760, ["1 yr", "1 year", "12 months", "365 days"]),
        (TIME, 336, ["2 wk"]),
        (RATE, 0.5 / 8760, ["0.5 /yr", ".5/yr", "0.5 f/yr", "0.5 per year", "0.5 1/yr", "0.5 yr^-1", "0.5 yr⁻¹"]),
        (RATE, 0.04 / 8760, ["4 %/yr", "4 /100 yr", "0.04 failures per year"]),
        (RATE, 2e-6, ["2 /1e6 h", "2000 FIT", "2 per million hours", "2 /10^6 h", "2 /10⁶ h", "2 FPMH", "2e-6 /h"]),
        (RATE, 2e-6, ["2 ×10⁻⁶/h", "2x10^-6 /h", "2 1e-6/h", "2 /1E+6 h"]),
        (TEMPERATURE, 373.15, ["100 C", "100°C", "100 ºC", "100 ℃", "100 degC", "212 F", "373.15 K"]),
        (TEMPERATURE, 233.15, ["-40 C", "−40 °F"]),
        (TEMPERATURE_DIFFERENCE, 10, ["10 C", "10 K", "18 F"]),
        (POWER, 1500, ["1.5 GW", "1500 MW", "1.5e6 kW", "1500 MVA", "1500 Mvar"]),
        (Quantity(("price",)), 90, ["90 /MWh", "0.09 /kWh"]),
        (Quantity(("plain", "share")), 0.6, ["60 %", "60%", 0.6, "0.6", "0.6 pu"]),
    ],
)
def test_spellings_agree(rule, inner, spellings):
    for text in spellings:
        assert rule.read(text, "x").base_value == pytest.approx(inner, rel=1e-14), text


@pytest.mark.parametrize(
    ("rule", "value", "cause"),
    [
        (TIME, 8, "no unit"),
        (TIME, "8", "no unit"),
        (TIME, "8 m", "unit 'm'"),
        (TIME, "8 /h", "unit '/h'"),
        (TIME, "1,200 h", "ambiguous"),
        (TIME, "1 200 h", "unit '200 h'"),
        (TIME, "1 h 30 min", "unit"),
        (TIME, "1e999 h", "not a finite"),
        (TIME, "1e308 yr", "not a finite"),
        (TIME, "nan h", "expected a time"),
        (TIME, True, "expected a time"),
        (RATE, "-1 /yr", "at least 0"),
        (RATE, "1 /0 h", "unit"),
        (TEMPERATURE, "-300 C", "above -273.15 C"),
    ],
)
def test_refused(rule, value, cause):
    with pytest.raises(ModelError, match=cause):
        rule.read(value, "x")


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("M/S", "m/s", True),
        ("Km/h", "km / h", True),
        ("m³/h", "M3/H", True),
        ("MM", "mm", True),
        ("MPa", "mPa", False),
        ("m/s", "km/h", False),
    ],
)
def test_process_units_compare_in_any_case_but_milli_is_not_mega(first, second, expected):
    assert are_comparable(parse_unit(first), parse_unit(second)) is expected
