import astropy.units as u
import pytest
import tomli_w

from coldens.pipeline import InputError
from coldens.pipeline.config.loading import load_config
from coldens.pipeline.config.writing import to_plain

TEXT = 'species = "C18O"\n\n[[lines]]\nfile = "data/new.fits"  # "quoted"\nwindow = [13.0, 6]\n\n[physics]\ntex = 20\n'


def loaded(tmp_path, text=TEXT, encoding="utf-8", **settings):
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "c.toml", settings)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("separator", ["/", "\\", "\\\\"])
def test_saved_in_any_way(encoding, separator, tmp_path):
    config = loaded(tmp_path, TEXT.replace("\n", "\r\n").replace("/", separator), encoding)
    assert config == loaded(tmp_path)
    assert (config.lines[0].file, config.lines[0].window, config.output.directory) == (
        tmp_path / "data/new.fits",
        ((6, 13),),
        tmp_path / "out",
    )


def test_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/somewhere")
    assert str(loaded(tmp_path, TEXT.replace("data", "~")).lines[0].file) == "/somewhere/new.fits"


def test_values_with_units(tmp_path):
    config = loaded(tmp_path, rest_frequency="109.78 GHz", window=["6000 m/s", 13], tex=2e4 * u.mK, beam="0.5 arcmin")
    assert (config.lines[0].rest_frequency, config.lines[0].window, config.physics.tex, config.lines[0].beam) == (
        109780,
        ((6, 13),),
        20,
        (30, 30, 0),
    )


def test_what_is_written_reads_back(tmp_path):
    config = loaded(
        tmp_path,
        noise_window=[],
        correlation=False,
        region=[1, 2, 3, 4],
        **{"compute.options.queue": "a b", "fit.bounds.sigma": [1, 0.1]},
    )
    assert loaded(tmp_path, tomli_w.dumps(to_plain(config))) == config


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tex =", "texx =", "unknown key 'physics.texx'. Did you mean 'tex'"),
        ("window =", "tex =", r"'tex' belongs under \[physics\]"),
        ("tex = 20", 'tex = "20 km"', "physics.tex: '20 km' is not a number in K"),
        ("tex = 20", "tex = -1", "must be above 0"),
        ("tex = 20", "tex = nan", "not a finite number"),
        ("tex = 20", "tex = 20,5", "not valid TOML"),
        ("[13.0, 6]", "[1, 2, 3]", "is not a range"),
        ('species = "C18O"', "", "'species' is missing"),
        ('species = "C18O"', 'species = "C18O"\nversion = 3', "newer coldens"),
        ('species = "C18O"', 'species = "C18O"\nmethod = "thinn"', "method: Input should be 'auto', 'thin'"),
        ("tex = 20", "#" * 1_100_000, "larger than the 1 MB"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_the_file_and_the_key(old, new, message, tmp_path):
    with pytest.raises(InputError, match=f"c.toml: .*{message}"):
        loaded(tmp_path, TEXT.replace(old, new))
