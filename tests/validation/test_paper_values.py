"""Every value in paper_values.json. Each section is computed in the file's own shape, and none may be left out."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import brentq

from coldens import kernels as k
from coldens.kernels.physics import column, constants
from coldens.kernels.physics.ammonia import ENERGY_GAP
from coldens.kernels.physics.partition import TABLE_TEMPERATURES
from coldens.kernels.physics.profiles import blend, blend_peak
from coldens.pipeline import get_species
from coldens.pipeline.species.library import _data_files
from coldens.pipeline.species.partition_tables import partition_points
from support.data import paper_values, real
from support.sky import line_of

KELVIN = constants.KELVIN_PER_HERTZ
# These name a row or set up its computation.
INPUTS = {
    "note",
    "J_u",
    "J_l",
    "J",
    "K",
    "spins",
    "F_u",
    "F_l",
    "F1_u",
    "F1_l",
    "T",
    "T_ex",
    "molecule",
    "tau0",
    "tau_m",
    "sigma_kms",
    "tau_total",
}
NH3_B, NH3_C = 298117.06e6, 186726.36e6


class Near:
    """A value with its own tolerance, where the file's digits claim more than the physics does."""

    def __init__(self, value, **tolerance):
        self.value, self.tolerance = value, tolerance


def last_digit(number):
    mantissa, exponent = f"{number:.11e}".split("e")
    return 10.0 ** (int(exponent) - len(mantissa.rstrip("0").partition(".")[2]))


def compare(expected, found, place):
    if isinstance(expected, dict) and "printed" in expected:
        expected = next(expected[key] for key in ("recomputed", "correct", "printed") if key in expected)
    if isinstance(expected, dict):
        assert set(expected) - INPUTS <= set(found), f"{place} lacks {set(expected) - INPUTS - set(found)}"
        for key in found:
            compare(expected[key], found[key], f"{place}.{key}")
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(expected, found, strict=True)):
            compare(*pair, f"{place}[{index}]")
    elif expected is None:
        assert np.isnan(found), place
    elif isinstance(expected, str):
        assert found == (expected if expected.isalpha() else pytest.approx(float(Fraction(expected)), rel=1e-12)), place
    elif isinstance(found, Near):
        assert found.value == pytest.approx(expected, **found.tolerance), place
    elif isinstance(expected, int) and isinstance(found, int | np.integer):
        assert found == expected, place
    else:
        assert found == pytest.approx(expected, abs=min(1.5 * last_digit(expected), 0.01 * abs(expected))), place


def per_opacity(frequency, strength, dipole):
    """3h/(8 pi^3 S mu^2), for int tau dv in km/s."""
    return k.upper_column(frequency, k.einstein_a(frequency, strength, dipole), 10.0, 1.0) * np.expm1(
        frequency * KELVIN / 10
    )


def conditions(background=constants.CMB_TEMPERATURE):
    return column.Conditions(0.0, 0.0, 0.0, np.nan, background, 0.0, 1.0, 0.0, 0.0, 0.0)


def thin(line, tex, form=column.EXACT):
    return column.column_per_intensity(line.constants, conditions(), tex, form)


def linear_molecule(name):
    data, line = _data_files()[name], get_species(name).transition("1-0")
    slope = k.linear_partition(1.0, data["b"] * 1e6, terms=1)
    return {
        "B0_MHz": data["b"],
        "mu_D": data["dipole"],
        "prefactor": per_opacity(line.frequency, k.line_strength(1, 0), data["dipole"]) * slope / line.upper_weight,
        "Q_slope": slope,
        "Q_offset_K": (k.linear_partition(1.0, data["b"] * 1e6, terms=2) - slope) / slope,
        "E_u_K": line.upper_energy,
    }


def molecules(_):
    c18o, c17o, n2hp = map(linear_molecule, ("C18O", "C17O", "N2H+"))
    frequency, isolated = line_of("C18O").reference, line_of("C17O", group="blue")
    c18o |= {
        "nu_MHz": Near(frequency / 1e6, abs=1e-3),
        "flux_prefactor": c18o["prefactor"] * k.brightness_from_flux(1, frequency, k.gaussian_solid_angle(1, 1)),
    }
    c17o |= {
        "prefactor_F52_52": c17o["prefactor"] / isolated.constants.fraction,
        "nu_F52_52_MHz": Near(isolated.reference / 1e6, abs=3e-3),
    }
    c17o["levels_J0_to_J4"] = [len(k.hyperfine_levels(j, [2.5])) for j in range(5)]
    n2hp |= {
        "prefactor_strongest": n2hp["prefactor"] / line_of("N2H+").strengths.max(),
        "levels_J0_to_J2": [len(k.hyperfine_levels(j, [1, 1])) for j in range(3)],
    }
    for values, spins in ((c17o, [2.5]), (n2hp, [1, 1])):
        values["components_10_21_32"] = [len(k.hyperfine_strengths(j, j - 1, spins)) for j in (1, 2, 3)]
    nh3, h2co = _data_files()["NH3"], _data_files()["H2CO"]
    return {
        "C18O": c18o,
        "C17O": c17o,
        "N2H+": n2hp,
        "NH3": {
            "mu_D": nh3["dipole"],
            "prefactor": per_opacity(1e10, 1, nh3["dipole"]) * 4 / k.three_nuclei_weight(0.5, 1),
        },
        "H2CO": {
            "mu_D": h2co["dipole"],
            "A_B_C_MHz": [h2co[axis] for axis in "abc"],
            "prefactor": per_opacity(1e10, 1, h2co["dipole"]) * 4 / k.two_nuclei_weight(0.5, True),
        },
    }


def hyperfine_line(name, table):
    species, label = name.split("_")
    transition = get_species(species).transition({"NH3": f"({table['J_u']},{table['J_u']})"}.get(species, label))
    spins = [float(Fraction(spin)) for spin in table["spins"]]
    strengths = k.hyperfine_strengths(table["J_u"], table["J_l"], spins)
    frequencies = dict(zip(strengths, transition.splitting()[0], strict=True))

    def labels(row, side):
        return tuple(float(Fraction(row[key])) for key in (f"F1_{side}", f"F_{side}") if key in row)

    # The paper's N2H+ offsets go with an older reference; the pattern is the same.
    zero = (
        transition.frequency
        if species != "C17O"
        else 1e6 * table["reference_MHz"].get("correct", table["reference_MHz"]["printed"])
    )
    # kHz: C17O and N2H+ are computed from coupling constants, and the paper's C17O 2-1 offsets are rounded.
    tolerance = {"C17O_1-0": 3.0, "C17O_2-1": 12.0, "N2H+_1-0": 1.5}.get(name, 1e-3)
    found = {
        "reference_MHz": Near(transition.frequency / 1e6, abs=0.014 if species == "N2H+" else 3e-3),
        "components": [],
    }
    assert len(table["components"]) == len(strengths)
    for row in table["components"]:
        key = labels(row, "u"), labels(row, "l")
        unknown = row["offset_kHz"].get("correct", row["offset_kHz"]["printed"]) is None
        found["components"].append(
            {
                "strength": strengths[key],
                "offset_kHz": np.nan if unknown else Near((frequencies[key] - zero) / 1e3, abs=tolerance),
            }
        )
    if "nitrogen_groups" in table:
        outer = k.hyperfine_strengths(table["J_u"], table["J_l"], spins[:1])
        found["nitrogen_groups"] = [
            {"strength": outer[labels(row, "u"), labels(row, "l")]} for row in table["nitrogen_groups"]
        ]
    if "resolved_groups" in table:
        found |= {"modern_reference_MHz": transition.frequency / 1e6, "resolved_groups": []}
        for row in table["resolved_groups"]:
            keys = [key for key in strengths if key[0] == labels(row, "u")]
            offset = (frequencies[keys[0]] - zero) / 1e3
            # pyspeckit's offsets are these, scaled: see docs/physics.md.
            group = {"offset_kHz": Near(offset, abs=tolerance), "modern_offset_kHz": Near(0.9983 * offset, abs=1.5)}
            found["resolved_groups"].append(group | {"strength": sum(strengths[key] for key in keys)})
    return found


def hyperfine(section):
    return {name: hyperfine_line(name, table) for name, table in section.items()}


def ammonia_levels(section):
    energy, weight, j, kk, upper = k.ammonia_levels(6, NH3_B, NH3_C)
    rows = []
    for row in section["levels"]:
        side = row["inversion"].get("correct", row["inversion"]["printed"])
        (index,) = np.flatnonzero((j == row["J"]) & (kk == row["K"]) & (upper == (side == "a")))
        rows.append(
            {"inversion": "sa"[int(upper[index])], "E_K": Near(energy[index] + 1.14, rel=0.01), "g": int(weight[index])}
        )
        if "rigid_rotor_E_K" in row:
            rows[-1]["rigid_rotor_E_K"] = k.symmetric_top_energy(row["J"], row["K"], NH3_B, NH3_C)
    return {"levels": rows}


def share(j, group="main"):
    return line_of("NH3", f"({j},{j})", group=group).constants.fraction


def thermometer(_):
    first, second = (get_species("NH3").transition(name) for name in ("(1,1)", "(2,2)"))
    ratio = k.doublet_opacity_ratio(
        (first.upper_weight, second.upper_weight), (k.line_strength(1, 1, 1), k.line_strength(2, 2, 2)), (1, 1)
    )
    assert second.upper_energy - first.upper_energy == pytest.approx(ENERGY_GAP, abs=0.015)
    found = {
        "inner_satellite_over_main": share(1, "inner-red") / share(1),
        "coefficient": share(1) / share(2) / ratio,
        "delta_E_K": ENERGY_GAP,
    }
    return found | {f"I_{j}{j}": 1 / share(j) for j in (1, 2, 3, 4)}


def formyl(_):
    lines = {name: line_of("HCO+", name) for name in ("1-0", "3-2", "4-3")}
    # The paper's figures use a two-term Q, 3.93 D and 2.735 K.
    two_terms = np.log(k.linear_partition(TABLE_TEMPERATURES, 44594.43e6, terms=2))
    old = {
        name: line.constants._replace(log_q=two_terms, einstein_a=line.constants.einstein_a * (3.93 / 3.89) ** 2)
        for name, line in lines.items()
    }

    def figures(used, at):
        least = {name: column.minimising_tex(line, at, 1.0, column.EXACT) for name, line in used.items()}
        five, ten = (
            {name: column.column_per_intensity(line, at, tex, column.EXACT) for name, line in used.items()}
            for tex in (5.0, 10.0)
        )
        ratios = {"ratio_43_5K_10K": five["4-3"] / ten["4-3"], "ratio_10_5K_10K": five["1-0"] / ten["1-0"]}
        return least, column.column_per_intensity(used["1-0"], at, least["1-0"], column.EXACT), ratios

    least, lowest, ratios = figures(old, conditions(2.735))
    found = {
        "Tmin_10_K": least["1-0"],
        "Nmin_10_per_K_kms": lowest,
        "Tmin_43_K": least["4-3"],
        "E_u_43_K": k.linear_energy(4, 44594.43e6),
        **ratios,
    }
    least, lowest, ratios = figures({name: line.constants for name, line in lines.items()}, conditions())
    exact = {"Tmin_10": least["1-0"], "Nmin_10": lowest, "Tmin_32": least["3-2"], "Tmin_43": least["4-3"], **ratios}
    return found | {"with_exact_Q_Tbg_2.7255_mu_3.89": exact}


def ammonia_sum(temperature, both_signs=False):
    """Over rigid-rotor levels without inversion, with fractional spin weights."""
    j, kk = np.tril_indices(60)
    weight = k.rotational_degeneracy(j) * k.k_degeneracy(kk) ** (1 + both_signs) * k.three_nuclei_weight(0.5, kk) / 8
    return k.partition_sum(temperature, k.symmetric_top_energy(j, kk, NH3_B, NH3_C), weight)


def other(section):
    b, j = 57635.968e6, np.arange(200)

    def good_above(approximation, error):
        return brentq(
            lambda t: abs(approximation(t) / k.partition_sum(t, k.linear_energy(j, b), 2 * j + 1) - 1) - error,
            1.0,
            100.0,
        )

    def over(form, row):
        line = line_of("C18O").constants._replace(frequency=row["nu_MHz"] * 1e6)
        exact, approximate = (
            column.column_per_intensity(line, conditions(), row["T_ex"], f) for f in (column.EXACT, form)
        )
        return exact / approximate

    def error_of(approximation):
        return [100 * (1 - approximation(t, NH3_B, NH3_B, NH3_C, 3) / ammonia_sum(t)) for t in (10.0, 50.0)]

    rotors = {
        "H2CO": [_data_files()["H2CO"][axis] for axis in "abc"],
        "c-C3H2": (35092.6, 32212.9, 16749.3),
        "c-C3H": (44536.8, 34016.3, 19188.9),
        "SO2": (60778.55, 10318.07, 8799.70),
    }
    frequency = constants.LIGHT_SPEED / 0.3
    return {
        "T_bg_K": constants.CMB_TEMPERATURE,
        "kappa": {name: k.asymmetry_parameter(*abc) for name, abc in rotors.items()},
        "gaussian_area_over_peak_FWHM": k.gaussian_area(1.0, 1.0),
        "FWHM_exponent": np.log2(k.thermal_fwhm(20.0, 30.0) / k.thermal_fwhm(10.0, 30.0)),
        "gaussian_solid_angle_factor": k.gaussian_solid_angle(1.0, 1.0) / constants.ARCSECOND**2,
        "Tex_ratio_f0.5_TR1K_3mm": k.excitation_temperature(frequency, 1.0, filling=0.5)
        / k.excitation_temperature(frequency, 1.0),
        "CO_Q_five_term_1pct_above_K": good_above(lambda t: k.linear_partition(t, b), 0.01),
        "CO_Q_two_term_1pct_above_K": good_above(lambda t: k.linear_partition(t, b, terms=2), 0.01),
        "CO_Q_exponential_1pct_above_K": good_above(lambda t: k.linear_partition_exponential(t, b), 0.01),
        "CO_Q_exponential_0.01pct_above_K": good_above(lambda t: k.linear_partition_exponential(t, b), 1e-4),
        "NH3_Q_McDowell_error_pct_10K_50K": [Near(value, abs=0.05) for value in error_of(k.mcdowell_partition)],
        "NH3_Q_classical_error_pct_10K_50K": error_of(k.classical_partition),
        "NH3_10K_noBG_underestimate_pct": 100 * (1 - 1 / over(column.NO_BACKGROUND, {"nu_MHz": 23694.5, "T_ex": 10.0})),
        "thin_over_thinRJ": [over(column.RAYLEIGH_JEANS, row) for row in section["thin_over_thinRJ"]],
        "thin_over_thinRJnoBG": [over(column.NO_BACKGROUND, row) for row in section["thin_over_thinRJnoBG"]],
    }


def blend_bias(row):
    sigma, tau, velocity = row["sigma_kms"], 2 * row["tau_m"], np.linspace(-12, 12, 24001)
    first, second = line_of("NH3", "(1,1)"), line_of("NH3", "(2,2)")
    ratio = np.exp(-ENERGY_GAP / 15) / 0.28256 * share(1) / share(2)
    one, two = (
        -np.expm1(-depth * blend(velocity, line.offsets, line.strengths, sigma))
        for line, depth in ((first, tau), (second, tau * ratio))
    )
    main, blue, red = np.abs(velocity) < 3.75, velocity < -3.75, velocity > 3.75
    peak_ratio = one[main].max() / np.mean([one[blue].max(), one[red].max()])
    from_peaks = k.optical_depth_from_ratio(peak_ratio, 5 / 18)
    higher = k.optical_depth(two.max() / one.max() * -np.expm1(-from_peaks), 1.0)
    return {
        "peak_ratio": Near(peak_ratio, rel=3e-4),
        "tau_from_peaks": from_peaks if np.isnan(from_peaks) else Near(from_peaks, rel=1e-3, abs=1e-3),
        "tau_from_areas": Near(
            k.optical_depth_from_ratio(2 * one[main].sum() / one[~main].sum(), 5 / 18), rel=2e-3, abs=1e-3
        ),
        "true_peak_tau": Near(tau * blend_peak(first.peak_table, sigma), rel=1e-3),
        "T_rot": np.nan
        if np.isnan(from_peaks)
        else Near(k.rotational_temperature(0.28256 * higher / from_peaks), abs=0.02),
    }


def derived(section):
    nh3, h2co = get_species("NH3"), get_species("H2CO")
    jpl = partition_points(real("catalogues/spcat/jpl_catdir.cat"), 17002)
    cdms = partition_points(real("catalogues/spcat/cdms_partition_functions.txt"), 30501)

    def over_true(t):
        # The printed prefactor goes with Q_levels/4, with energies from (0,0,s).
        true = nh3.partition_function(t) / 4
        sums = {
            "printed_sum": ammonia_sum(t, True),
            "each_K_once": ammonia_sum(t),
            "McDowell": k.mcdowell_partition(t, NH3_B, NH3_B, NH3_C, 3),
        }
        return {name: value / (true * np.exp(-1.14 / t)) for name, value in sums.items()}

    def two_temperatures(row):
        line = line_of("NH3", "(1,1)", has_trot=True).constants
        opacity = row["tau_total"] * row["sigma_kms"] * constants.ROOT_TWO_PI
        upper = k.upper_column(line.frequency, line.einstein_a, row["T_ex"], opacity)
        para = column.column_per_opacity(line, row["T_ex"], row["T_rot"])
        return {
            "T_rot": row["T_rot"],
            "N_u": upper,
            "N_11": column.column_per_opacity(line, row["T_ex"], 0.5) * opacity,
            "N_para": para * opacity,
        }

    def kinetic(tkin):
        trot = k.swift_rotational_temperature(tkin)
        return {
            "T_kin": k.swift_kinetic_temperature(trot),
            "T_rot_Swift": trot,
            "T_kin_Tafalla_from_that_T_rot": k.tafalla_kinetic_temperature(trot),
        }

    return {
        # The file's values are for a rigid rotor; distortion adds up to 1.3 parts in 10000 at 50 K.
        "thin_N_per_K_kms_J10_exact_Q": [
            {"N": Near(thin(line_of(row["molecule"]), row["T_ex"]), rel=2e-4)}
            for row in section["thin_N_per_K_kms_J10_exact_Q"]
        ],
        "opacity_correction": [
            {
                "flat_profile": k.flat_opacity_correction(row["tau0"]),
                "gaussian_profile": k.gaussian_opacity_correction(row["tau0"]),
            }
            for row in section["opacity_correction"]
        ],
        "NH3_Q": {
            "rows": [
                {"Q_levels": nh3.partition_function(row["T"]), "JPL": jpl[row["T"]]} for row in section["NH3_Q"]["rows"]
            ]
        },
        "NH3_N_over_true_with_printed_prefactor": [
            over_true(row["T"]) for row in section["NH3_N_over_true_with_printed_prefactor"]
        ],
        "NH3_two_temperature": [two_temperatures(row) for row in section["NH3_two_temperature"]],
        "H2CO_Q": {
            "rows": [
                {"Q": h2co.partition_function(row["T"]), "CDMS": cdms[row["T"]]} for row in section["H2CO_Q"]["rows"]
            ]
        },
        "NH3_11_blend_bias": {"rows": [blend_bias(row) for row in section["NH3_11_blend_bias"]["rows"]]},
        "T_kin": [kinetic(row["T_kin"]) for row in section["T_kin"]],
    }


SECTIONS = {
    "molecules": molecules,
    "hyperfine": hyperfine,
    "NH3_levels": ammonia_levels,
    "NH3_thermometer": thermometer,
    "HCO+": formyl,
    "other": other,
    "derived": derived,
}


@pytest.mark.parametrize("name", SECTIONS)
def test_section(name):
    values = paper_values()
    assert set(values) == {"about", *SECTIONS}
    compare(values[name], SECTIONS[name](values[name]), name)
