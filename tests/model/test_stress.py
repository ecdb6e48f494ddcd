import math

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxrel
from jaxrel import ModelError
from jaxrel.model.stress.factors import stress_factors

OIL = {"top_oil_rise": "55 K", "hot_spot_rise": "25 K", "loss_ratio": 4, "cooling": "ONAN"}
THYRISTOR = {"current": "1 A", "voltage_ratio": 0.7, "quality": "JANTX"}
RECTIFIER = {"kind": "rectifier", "voltage_ratio": "70 %", "quality": 1}
CHIP = {"technology": "MOS", "package": "glass", "pins": 24, "environment": "AIC", "quality": 3.1}
FILM = {"dielectric": "film", "capacitance": "0.015 µF", "voltage_ratio": 0.677, "environment": "GF", "quality": 3}


def part(keys, celsius, **environment):
    temperature = {"values": celsius, "unit": "C"} if isinstance(celsius, list) else f"{celsius} C"
    return jaxrel.load(
        {"environment": {"temperature": temperature, **environment}, "components": {"p": keys}, "system": "p"}
    )


def stressed(law, celsius, **environment):
    return part({"failure": "1 /yr", "stress": law}, celsius, **environment)


def factors(model):
    return stress_factors(model.system, model.inputs())[model.system.parts[0].stress]


def per_million_hours(model):
    ((_, rate),) = model.system.parts[0].life.arguments
    return 1e6 * model.inputs().numbers[int(rate)] * float(factors(model)[0])


def arr(kelvins, celsius, reference):
    return math.exp(kelvins * (1 / (reference + 273) - 1 / (celsius + 273)))


@pytest.mark.parametrize(
    ("name", "keys", "celsius", "printed"),
    [
        ("thyristor", THYRISTOR | {"environment": "GB"}, 50, "0.0025"),
        ("thyristor", THYRISTOR | {"environment": "GF", "rise": "20 K"}, 40, "0.020"),
        ("thyristor", THYRISTOR | {"environment": "auf"}, 90, "0.31"),
        ("diode", RECTIFIER | {"environment": "GB"}, 50, "0.0028"),
        ("diode", RECTIFIER | {"environment": "GF"}, 60, "0.022"),
        ("microprocessor", CHIP | {"complexity": 0.02}, 50, "0.15"),
        ("capacitor", FILM, 50, "0.0466"),
        ("winding", {"insulation": 130, "quality": 8, "environment": "GB", "rise": "10 K"}, 49, "0.023"),
        ("winding", {"insulation": 130, "quality": 8, "environment": "GF"}, 70, "0.16"),
        *[
            ("motor", {"period": "15000 h"}, celsius, printed)
            for celsius, printed in [(30, "1.6"), (40, "2.4"), (45, "3.3"), (55, "7.1"), (70, "31")]
        ],
    ],
)
def test_the_handbooks_check_values(name, keys, celsius, printed):
    last_digit = 10.0 ** -len(printed.partition(".")[2])
    # The handbook multiplies factors that it has rounded to two digits.
    allowed = 0.02 * float(printed) if name == "capacitor" else 0.51 * last_digit
    assert per_million_hours(part({"failure": {name: keys}}, celsius)) == pytest.approx(float(printed), abs=allowed)


def test_the_handbooks_other_factors():
    def rate(name, keys, celsius=25):
        return per_million_hours(part({"failure": {name: keys}}, celsius))

    slack = {"current": "0.1 kA", "voltage_ratio": 0.3, "quality": "plastic", "environment": "NS"}
    assert rate("thyristor", slack) == pytest.approx(0.0022 * 100**0.4 * 0.1 * 8 * 9)
    for contact, pi_c in [("bonded", 1), ("non-bonded", 2), ("spring-loaded", 2)]:
        keys = RECTIFIER | {"environment": "GF", "contact": contact}
        assert rate("diode", keys) == pytest.approx(0.003 * 0.7**2.43 * pi_c * 6)
    assert rate("winding_notice_2", {"quality": 3, "environment": "GM"}) == pytest.approx(0.049 * 3 * 12)
    package = 9e-5 * 24**1.51 * 4
    for celsius, pi_t in [(50, 0.29), (85, 0.98), (125, 3.1)]:
        assert (rate("microprocessor", CHIP | {"bits": 32}, celsius) / 3.1 - package) / 0.56 == pytest.approx(
            pi_t, rel=0.02
        )
    young = rate("microprocessor", CHIP | {"bits": 8, "in_production": "6 months"})
    assert young == pytest.approx((0.014 + package) * 3.1 * 0.01 * math.exp(5.35 - 0.175))


@pytest.mark.parametrize(
    ("law", "celsius", "expected"),
    [
        ({"arrhenius": {"activation_energy": "0.7 eV", "rise": "10 C"}}, 57, arr(0.7 / 8.617333262e-5, 67.15, 37.15)),
        ({"doubling": {"every": "18 F"}}, 57, 8),
        ({"thyristor": {"rise": "30 K"}}, 60, arr(3082, 90, 57)),
        ({"capacitor": {"dielectric": "mica"}}, 60, arr(0.35 / 8.617e-5, 60, 27)),
        ({"fc_mcr": {"part": "thyristor", "rise": "18.75 K"}}, 75, arr(1925, 93.75, 45.75)),
        ({"fc_mcr": {"part": "control"}}, 75, arr(0.235 / 8.617e-5, 75, 27)),
        ({"fc_mcr": {"part": "capacitor"}}, 150, 0.0006343 / 0.00011736),  # The paper's table 3.
        ({"fc_mcr": {"part": "winding", "rise": "50 K"}}, 100, math.exp((428 / 477) ** 8.4 - (355 / 477) ** 8.4)),
        ({"fc_mcr": {"part": "cooling", "period": "1 h"}}, 50, 10 ** (2357 / 300 - 2357 / 323)),
        ({"fc_mcr": {"part": "insulation"}}, 85, 1),
        ({"fc_mcr": {"part": "insulation"}}, 100, 2),
        ({"peck": {"reference_humidity": "40 %"}}, 40, 2**2.7 * arr(0.79 / 8.617333262e-5, 40.15, 27.15)),
        ({"oil_transformer": OIL | {"load": 0.5, "reference_load": "50 %"}}, 27, 1),
    ],
)
def test_factors_relative_to_a_reference(law, celsius, expected):
    ((name, keys),) = law.items()
    model = stressed({name: keys | {"reference": "27 C"}}, celsius, humidity="80 %")
    assert float(factors(model)[0]) == pytest.approx(expected, rel=3e-3 if celsius == 150 else 1e-6)


def test_oil_transformers_follow_ambient_and_load():
    rated = stressed({"oil_transformer": OIL | {"load": 1}}, [20, 30, 40])
    np.testing.assert_allclose(factors(rated), [0.3499, 1, 2.7089], atol=5e-5)
    loads = np.array([0, 0.5, -1.2])
    hot_spot = 30 + 55 * ((4 * loads**2 + 1) / 5) ** 0.8 + 25 * np.abs(loads) ** 1.6
    model = stressed({"oil_transformer": OIL}, 30, load={"values": list(100 * loads), "unit": "%"})
    np.testing.assert_allclose(factors(model), np.exp(15000 / 383 - 15000 / (hot_spot + 273)))


def test_a_list_multiplies_and_a_table_is_flat_outside():
    laws = [
        {"table": [["20 C", 1], ["40 C", 3]]},
        {"doubling": {"every": "20 K", "reference": "30 C"}},
        lambda e: e.celsius,
    ]
    np.testing.assert_allclose(factors(stressed(laws, [10, 30, 50])), [0.5 * 10, 2 * 30, 6 * 50])


def test_every_number_has_its_derivative_even_at_no_load_and_dry_air():
    laws = [{"oil_transformer": OIL}, {"peck": {"reference": "27 C", "reference_humidity": "50 %", "exponent": 2.5}}]
    keys = {"failure": {"thyristor": THYRISTOR | {"environment": "GF"}}, "stress": laws}
    model = part(keys, [30, 35, 45], load={"values": [0, 1, 0.8]}, humidity={"values": [40, 60, 0], "unit": "%"})
    total = jax.jit(jax.value_and_grad(lambda values: factors(model.with_values(values)).sum()))
    slopes = total(model.values)[1]
    assert slopes[model.form.indices["environment.temperature.offset"]] > 0
    assert np.isfinite(slopes).all()
    for slope, nudge in zip(slopes, 1e-7 * np.eye(len(slopes)), strict=True):
        difference = (total(model.values + nudge)[0] - total(model.values)[0]) / 1e-7
        assert float(slope) == pytest.approx(float(difference), rel=1e-4, abs=1e-7)


def test_outside_its_range_a_model_warns():
    valve = {"failure": {"thyristor": THYRISTOR | {"environment": "GB"}}}
    assert not part(valve, 50).warnings
    assert "temperature runs from 30 to 180 C" in part(valve, [30, 180]).warnings[0]
    (warning,) = part(valve, 50).set({"components.p.failure.thyristor.current": "2 kA"}).warnings
    assert warning.startswith("components.p.failure.thyristor: the rated current is 2000 A")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"stress": {"doubling": {"every": "0.001 K", "reference": "27 C"}}}, "not finite"),
        ({"stress": {"thyristor": {}}}, "needs a 'reference'"),
        ({"stress": {"oil_transformer": OIL}}, "environment.load"),
        ({"stress": {"peck": {"reference": "27 C", "reference_humidity": "50 %"}}}, "environment.humidity"),
        ({"stress": {"fc_mcr": {"part": "cooling", "reference": "27 C"}}}, "period"),
        ({"failure": {"thyristor": THYRISTOR}}, "'environment' is missing"),
        ({"failure": {"motor": {"period": "1 yr", "reference": "27 C"}}}, "under 'stress'"),
        ({"failure": {"capacitor": FILM | {"capacitance": 2}}}, "uF"),
        ({"repair": {"motor": {"period": "1 yr"}}}, "unknown key"),
    ],
)
def test_refused(keys, cause):
    with pytest.raises(ModelError, match=cause):
        part({"failure": "1 /yr"} | keys, 60)


def test_a_rate_outright_survives_saving(tmp_path):
    model = part({"failure": {"capacitor": FILM}}, 50).set({"components.p.failure.capacitor.unit_rate": 2})
    jaxrel.save(model, tmp_path / "saved.yaml")
    assert per_million_hours(jaxrel.load(tmp_path / "saved.yaml")) == pytest.approx(2 * 0.0466, rel=0.02)


LAG = {"top_oil_rise": "52 K", "hot_spot_rise": "26 K", "loss_ratio": 6, "cooling": "ONAF", "paper": "plain"}


@pytest.mark.parametrize("step", [0.25, 24])
def test_thermal_lag_follows_the_differential_equations(step):
    loads, ambients = [0.6, 1.5, 0.0, -1.1, 0.8], [20, 35, 30, 10, 15]

    def change(_, state, load, ambient):
        oil, quick, slow, _ = state
        rise, gradient = 52 * ((1 + 6 * load**2) / 7) ** 0.8, 26 * abs(load) ** 1.3
        lags = (ambient + rise - oil) / (0.5 * 3), (2 * gradient - quick) / (2 * 7 / 60), (gradient - slow) / (3 / 2)
        return [*lags, 2 ** ((oil + quick - slow - 98) / 6)]

    state, means = np.zeros(3), []
    for given in list(zip(loads, ambients, strict=True)) * math.ceil(8 / step + 1):
        *state, aged = integrate.solve_ivp(change, (0, step), [*state, 0], args=given, rtol=1e-10, atol=1e-14).y[:, -1]
        means.append(aged / step)
    series = {"temperature": {"values": ambients, "unit": "C"}, "load": {"values": loads}}
    model = jaxrel.Model(
        environment={name: keys | {"step": f"{step} h"} for name, keys in series.items()},
        components={"p": {"failure": "1 /yr", "stress": {"iec_60076_7": LAG | {"oil_time_constant": "3 h"}}}},
        system="p",
    )
    assert factors(model) == pytest.approx(np.array(means[-5:]), rel=1e-5)
    slopes = jax.jit(jax.grad(lambda model: factors(model).sum()))(model)
    assert np.isfinite(slopes.values).all()


def test_at_its_rated_load_and_20_c_a_transformer_has_a_hot_spot_of_98_c():
    assert factors(stressed({"iec_60076_7": LAG | {"load": 1}}, 20)) == pytest.approx(1)
    assert factors(stressed({"iec_60076_7": LAG | {"paper": "upgraded"}}, 32, load=1)) == pytest.approx(1)


def _fan(stress, **environment):
    return jaxrel.Model(
        environment=environment, components={"fan": {"failure": "1 /yr", "stress": stress}}, system="fan"
    )


def test_a_quantity_that_no_law_reads_is_warned_of():
    doubling = {"doubling": {"every": "10 K", "reference": "30 C"}}
    assert _fan(doubling, temperature="30 C").warnings == ()
    (warning,) = _fan(doubling, temperature="30 C", humidity="50 %").warnings
    assert warning.startswith("environment.humidity does nothing")
    assert _fan(lambda _: 1.0, temperature="30 C", humidity="50 %").warnings == ()
    inner = {"environment": {"temperature": "30 C"}, "components": {"fan": {"failure": "1 /yr"}}, "system": "fan"}
    (warning,) = jaxrel.Model(components={"unit": inner | {"count": 2}}, system={"series": ["unit"]}).warnings
    assert warning.startswith("components.unit.environment.temperature does nothing")


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda _: np.ones(5), r"shape \(5,\).*environment's 3 steps"),
        (lambda around: around["load"][:, None], r"shape \(3, 1\)"),
        (lambda _: np.ones(0), r"shape \(0,\)"),
        (lambda _: None, "real numbers"),
        (lambda _: "2", "real numbers"),
        (lambda _: 1j, "real numbers"),
        (lambda _: -1, "negative"),
        (lambda around: around.celsius, "'temperature', which is not given"),
    ],
)
def test_a_python_law_that_is_unsound_is_named(law, cause):
    with pytest.raises(jaxrel.ModelError, match=rf"components\.fan\.stress: .*{cause}"):
        jaxrel.run(_fan(law, load={"values": [1, 2, 3], "step": "1 h"}))
