"""Catalogues, hyperfine tables and batch tables as they are found."""

import numpy as np
import pytest

from coldens.pipeline import InputError, get_species
from coldens.pipeline.config.source_tables import read_sources
from coldens.pipeline.species.hyperfine_table import read_hyperfine_table
from support.catalogues import JPL, LOGS, ROWS, species_from
from support.headers import bent, c18o


def test_repeated_rows_count_once(tmp_path, notes):
    once = species_from(tmp_path).transition("1-0").einstein_a
    measured = ROWS.replace("109782.1734", "109782.1760")
    assert (
        species_from(tmp_path, ROWS + measured).transition("1-0").einstein_a == once == pytest.approx(6.27e-8, rel=0.01)
    )
    assert "3 row(s) repeat" in notes.text


@pytest.mark.parametrize(
    "tables",
    [
        {"catdir": JPL},
        {
            "catdir": "|  30502 | C18O | 40 | 1 | e030502.cat | Oct. 2000 |\n",
            "partfunc": f"| 30502 | C 18 O | 3 | nan | nan | {LOGS.replace(' ', ' | ')} | 0.35 | nan |\n",
        },
        {"partition": f" 30502 C18O, v = 0 or 1.5   3   ---  --- {LOGS} 0.3500 ---\n"},
    ],
)
def test_partition_tables(tables, tmp_path):
    assert species_from(tmp_path, **tables).partition_function(150) == pytest.approx(10**1.7578, rel=1e-3)


def test_a_list_that_would_not_fit_the_budget(tmp_path):
    species_from(tmp_path)
    (tmp_path / "c030502.cat").write_text(ROWS + "\n" * 300_000)
    with pytest.raises(InputError, match=r"compute\.memory"):
        c18o(bent(tmp_path / "a.fits"), catalogue=tmp_path / "c030502.cat", memory="50 MB")


def lamda(path, labels, more=()):
    levels = "".join(
        f"{n} {energy} 3 {own}\n"
        for n, (energy, own) in enumerate(zip((0, 3.2269, 10.8, 14.0274), labels, strict=True), 1)
    )
    lines = ["1 2 1 2.5e-6 96.7393 4.6", "2 4 3 2.6e-6 96.7555 20", *more]
    path.write_text(f"!\nX\n!\n32\n!\n4\n!\n{levels}!\n{len(lines)}\n!\n" + "\n".join(lines))
    return get_species("X", catalogue=path)


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (("1_-1", "2_-1", "1_1", "2_1"), ("2_-1-1_-1", "2_1-1_1")),
        (("01_-01", "02_-01", "01_+01", "02_+01"), ("(2,-1) - (1,-1)", "(2,1)-(1,1)")),
        (("1_1_-", "2_1_-", "1_1_+", "2_1_+"), ("2_1--1_1-", "2_1+-1_1+")),
    ],
)
def test_signs_and_parities_stay_distinct(labels, names, tmp_path):
    species = lamda(tmp_path / "x.dat", labels)
    assert [species.transition(name).frequency for name in names] == pytest.approx([96.7393e9, 96.7555e9], rel=1e-9)


@pytest.mark.parametrize("row", ["3 3 2 1e-5 300.0 15", "3 9 1 1e-5 300.0 15", "3 2 1 2.5e-6 96.7393 4.6"])
def test_an_inconsistent_lamda_line_costs_that_line(row, tmp_path, notes):
    species = lamda(tmp_path / "x.dat", "1234", [row])
    assert [line.einstein_a for line in species.transitions] == pytest.approx([2.5e-6, 2.6e-6])
    assert "line 17" in notes.text


OFFSETS, STRENGTHS, LINE = np.array([-7.0, 0.0, 4.8]), np.array([1, 5, 3]), 88631.847e6
MEGAHERTZ = LINE / 1e6 * (1 - OFFSETS / 299792.458)


@pytest.mark.parametrize(
    ("heading", "form", "places"),
    [
        ("3\n", "{x} {r}", OFFSETS),
        ("HCN 1-0\nvelocity offset\trelative strength\n", "{x}\t{r}", OFFSETS),
        ("", "F={r}-1 {x} {r} ! a note", OFFSETS),
        ("F,strength,offset (km/s)\n", "{r},{r},{x}", OFFSETS),
        ("", "{x:.5f} {r}", MEGAHERTZ),
        ("# frequency [GHz]; weight\n", "{x:.8f};{r}", MEGAHERTZ / 1e3),
        ("offset (MHz)  strength\n", "{x:.5f} {r}", MEGAHERTZ - LINE / 1e6),
    ],
)
def test_hyperfine_tables(heading, form, places, tmp_path):
    (tmp_path / "t").write_text(
        heading + "\n".join(form.format(x=x, r=r) for x, r in zip(places, STRENGTHS, strict=True))
    )
    offsets, strengths = read_hyperfine_table(tmp_path / "t", LINE)
    assert offsets == pytest.approx(OFFSETS, abs=1e-4)
    assert strengths == pytest.approx(STRENGTHS / 9)


def test_the_hyperfine_table_of_another_line(tmp_path):
    (tmp_path / "t").write_text("93171.6 1\n93173.7 5\n")
    with pytest.raises(InputError, match="table of this transition"):
        read_hyperfine_table(tmp_path / "t", LINE)


def sources(folder, text):
    (folder / "s.csv").write_text(text)
    return read_sources(folder / "s.csv")


@pytest.mark.parametrize("marks", [('"', ""), ('"', '"'), ('"very cloudy', "")])
def test_a_stray_quote_is_found(marks, tmp_path):
    with pytest.raises(InputError, match="line 3: a quote"):
        sources(tmp_path, "name,file,notes\nA,a,x\nB,b,{}\nC,c,y\nD,d,{}\nE,e,z\n".format(*marks))


def test_the_users_own_columns_comments_and_gaps(tmp_path, notes):
    rows = sources(tmp_path, 'name,RA,b,Mass,file,tex,notes\nA,1,2,3,a,n/a,"two\nlines"\n#B,1,2,3,b,9,\nC,1,2,3,c,9,\n')
    assert [(row.name, row.settings.get("physics.tex"), len(row.settings)) for row in rows] == [
        ("A", None, 1),
        ("C", 9, 2),
    ]
    assert "RA, b, Mass" in notes.text
    with pytest.raises(InputError, match="Did you mean 'distance'"):
        sources(tmp_path, "name,file,distanse\nA,a,1\n")


@pytest.mark.parametrize(
    ("tex", "distance", "read"),
    [("7,5", "1,400", 1.4), ("7,5", "1.400", None), ("7.5", "1,400", None), ("7.5", "1.400", 1.4)],
)
def test_thousands_or_decimals(tex, distance, read, tmp_path):
    (row,) = sources(tmp_path, f"name;file;tex;distance\nA;a;{tex};{distance}\n")
    assert (
        "ambiguous" in row.problem if read is None else (row.problem, row.settings["source.distance"]) == (None, read)
    )


def test_a_space_is_no_multiplication(tmp_path):
    with pytest.raises(InputError, match="not one number"):
        c18o(bent(tmp_path / "a.fits"), distance="1 400 pc")


@pytest.mark.parametrize("cell", ["(7.06)", "7.06-", "ca. -7"])
def test_a_damaged_first_row_is_no_heading(cell, tmp_path):
    (tmp_path / "hcn.csv").write_text(f"offset,strength\n{cell},0.111\n0.0,0.556\n4.84,0.333\n")
    with pytest.raises(InputError, match="line 2"):
        read_hyperfine_table(tmp_path / "hcn.csv", 88.63e9)
