import numpy as np
import pytest

from coldens.kernels import einstein_a, line_strength, linear_energy
from coldens.pipeline import InputError, get_species
from coldens.pipeline.species.library import built_in_names
from support.sky import Cloud, axis_of, line_of, mapped, simulated

C18O = get_species("C18O")
CUBE = simulated(line_of("C18O"), Cloud(1e15, 12.0, 0.5), axis_of(-5, 5, 0.1))


def column(**settings):
    return mapped(CUBE, **{"species": "mine", "method": "thick", "tex": 12} | settings)["ntot"].item()


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("n2hp", "N2H+"),
        ("N2H+", "N2H+"),
        ("c18o", "C18O"),
        ("12CO", "CO"),
        ("p-NH3", "p-NH3"),
        ("C¹⁸O", "C18O"),
        (" hco+ ", "HCO+"),
    ],
)
def test_species_names(typed, name):
    assert get_species(typed).name == name


@pytest.mark.parametrize(
    ("species", "typed", "name"),
    [
        ("CO", "J=1-0", "1-0"),
        ("CO", "2\u20131", "2-1"),
        ("CO", "345.8 GHz", "3-2"),
        ("NH3", "1,1", "(1,1)"),
        ("NH3", "(2, 2)", "(2,2)"),
        ("H2CO", "303-202", "3_03-2_02"),
    ],
)
def test_transition_names(species, typed, name):
    assert get_species(species).transition(typed).name == name


def test_unknown_names_get_a_hint():
    with pytest.raises(InputError, match="Did you mean 'C18O'"):
        get_species("C180")
    with pytest.raises(InputError, match="named like 1-0"):
        C18O.transition("1-2-3")


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_species_are_whole(name):
    species = get_species(name)
    assert len(species.source) > 30
    assert np.all(np.diff(species.partition_function(np.geomspace(4, 3000, 20))) > 0)
    assert all(
        line.hyperfine.strengths.sum() == pytest.approx(1) and "main" in line.hyperfine.groups
        for line in species.transitions[:12]
    )


def test_higher_lines_have_hyperfine_groups_too():
    assert all(
        len(line_of(*line).groups) > 1
        for line in (("N2H+", "3-2"), ("HCN", "4-3"), ("NH3", "(4,4)"), ("HC3N", "5-4"), ("CH3CN", "5_4-4_4"))
    )


def test_spin_species_add_up():
    for name in ("NH3", "H2CO", "NH2D"):
        whole, ortho, para = (get_species(prefix + name).partition_function([5.0, 30.0]) for prefix in ("", "o-", "p-"))
        np.testing.assert_allclose(ortho + para, whole, rtol=1e-5)


def test_species_written_in_the_config():
    assert column(molecule={"b": "54.89142 GHz", "dipole": 0.11079}) == pytest.approx(1e15, rel=1e-3)
    line = {
        "name": "1-0",
        "frequency": 109782.174,
        "einstein_a": C18O.transitions[0].einstein_a,
        "upper_energy": 5.2687,
        "upper_weight": 6,
    }
    partition = [[t, 2 * float(C18O.partition_function(t))] for t in (5, 9.375, 18.75, 37.5, 75)]
    assert column(molecule={"lines": [line], "partition": partition}) == pytest.approx(1e15, rel=2e-3)


def coded(number, width):
    """As SPCAT writes a number that is too large for its field."""
    tens, rest = divmod(number, 10 ** (width - 1))
    return f"{number:{width}d}" if tens < 10 else f"{chr(ord('A') + tens - 10)}{rest:0{width - 1}d}"


@pytest.mark.parametrize("spin_factor", [1, 41, 357])
def test_jpl_list_in_its_fixed_columns(spin_factor, tmp_path):
    """The factor takes g_up of 1-0 to 3, 123 and A71. A second vibrational state and negative labels are mixed in."""
    rows, q300 = [], spin_factor * float(C18O.partition_function(300))
    for state in (0, 1):
        for j, line in enumerate(C18O.transitions[:3], 1):
            lower = line.upper_energy - line.frequency * 4.799243e-11 + 3000 * state
            weight = spin_factor * (2 * j + 1)
            frequency = line.frequency / 1e6 * (1 - 0.009 * state)
            intensity = (
                line.einstein_a
                * weight
                * (np.exp(-lower / 300) - np.exp(-(lower + frequency * 4.799243e-5) / 300))
                / (2.7964e-16 * frequency**2 * q300)
            )
            rows.append(
                f"{frequency:13.4f}{0.0063:8.4f}{np.log10(intensity):8.4f} "
                f"2{lower / 1.438777:10.4f}{coded(weight, 3)}{-30001:7d}1202"
                f"{j:2d}{-state:2d}{'':8}{j - 1:2d}{-state:2d}"
            )
    (tmp_path / "list.cat").write_text("\r\n".join(rows))
    logs = "".join(
        f"{np.log10(spin_factor * C18O.partition_function(t)):7.4f}" for t in (300, 225, 150, 75, 37.5, 18.75, 9.375)
    )
    (tmp_path / "catdir.cat").write_text(f" 30001 CO-18             6{logs} 1\n")
    assert get_species("x", catalogue=tmp_path / "list.cat").transition("109.782 GHz").upper_weight == 3 * spin_factor
    assert column(catalogue=tmp_path / "list.cat") == pytest.approx(1e15, rel=3e-3)
    (tmp_path / "catdir.cat").unlink()
    with pytest.raises(InputError, match="partition function of tag 30001"):
        column(catalogue=tmp_path / "list.cat")


@pytest.mark.parametrize("with_frequency", [True, False])
def test_untidy_lamda_file(with_frequency, tmp_path):
    energies = linear_energy(np.arange(25), 54891.42e6, 0.1664e6)
    text = "!MOLECULE\nC18O ! a remark\n\n!WEIGHT\n30.0\n!LEVELS\n! more\n25\n\n!\n"
    text += (
        "".join(f"{j + 1}\t{energy / 1.438776877:.9f}  {2 * j + 1}.0  {j}\n" for j, energy in enumerate(energies))
        + "!\n24\n!\n"
    )
    for j, frequency in enumerate(np.diff(energies) / 4.799243073e-11, 1):
        rate = f"{einstein_a(frequency, line_strength(j, j - 1), 0.11079):.5e}".replace("e", "D")
        text += f"{j} {j + 1} {j} {rate} {f'{frequency / 1e9:.7f} {energies[j]:.2f}' * with_frequency}\n\n"
    (tmp_path / "mine.dat").write_text(text)
    assert column(catalogue=tmp_path / "mine.dat") == pytest.approx(1e15, rel=1e-3)


def test_class_hyperfine_table(tmp_path):
    line = line_of("HCN")
    (tmp_path / "hcn.hfs").write_text(
        "3\n"
        + "".join(
            f"{offset + 1:.4f} {9 * strength:.3f} ! one\n"
            for offset, strength in zip(line.offsets, line.strengths, strict=True)
        )
    )
    cube = simulated(line, Cloud(2e13, 7.0, 0.3), axis_of(-15, 15, 0.1))
    assert mapped(cube, species="HCN", hyperfine=tmp_path / "hcn.hfs")["ntot"].item() == pytest.approx(2e13, rel=2e-3)
    (tmp_path / "hcn.hfs").write_text("2\n0 1\nfive 3\n")
    with pytest.raises(InputError, match="line 3"):
        mapped(cube, species="HCN", hyperfine=tmp_path / "hcn.hfs")
