"""A small C18O catalogue in the format of JPL and CDMS, with its partition table."""

from coldens.pipeline import get_species


def _row(upper, log_intensity):
    """Return the catalogue's row for the transition from J = `upper`."""
    frequency = 109782.1734 * upper
    lower_energy = 1.83097 * upper * (upper - 1)
    weight = 2 * upper + 1
    quantum_numbers = f"101{upper:2}{'':10}{upper - 1:2}"
    return f"{frequency:13.4f}  0.0010{log_intensity:8.4f} 2{lower_energy:10.4f}{weight:3} -30502 {quantum_numbers}\n"


ROWS = _row(1, -5.0708) + _row(2, -4.1794) + _row(3, -3.6706)
# log10 Q at 300, 225, 150, 75, 37.5, 18.75 and 9.375 K.
LOGS = "2.0578 1.9331 1.7578 1.4593 1.1633 0.8725 0.5920"
JPL = f" 30502 C18O, v = 0, 1     3 {LOGS} 2*\n"


def species_from(folder, rows=ROWS, **tables):
    """Write a catalogue and partition tables (by default JPL's catdir.cat), and return the species read from them."""
    for name, text in (tables or {"catdir": JPL}).items():
        (folder / f"{name}.cat").write_text(text)
    (folder / "c030502.cat").write_text(rows)
    return get_species("C18O", catalogue=folder / "c030502.cat")
