"""The background temperature and the distance that follow from a source's redshift."""

from ....kernels.physics.constants import CMB_TEMPERATURE
from ...config.schema import Config
from ...notes import Notes

# Nearer than this, a galaxy's own motion makes its redshift a poor measure of distance.
_HUBBLE_FLOW = 0.01


def with_redshift_resolved(config: Config, notes: Notes) -> Config:
    """Return the config with the CMB's temperature at its redshift, and with the distance, unless they are given."""
    physics = config.physics
    source = config.source
    redshift = source.redshift
    if not redshift or redshift < 0:
        return config
    if "background" not in physics.model_fields_set:
        physics = physics.model_copy(update={"background": CMB_TEMPERATURE * (1 + redshift)})
        notes.choose(f"At redshift {redshift:g}, the background is {physics.background:.4g} K.")
    if source.distance is None:
        from astropy.cosmology import Planck18

        distance = float(Planck18.angular_diameter_distance(redshift).to_value("pc"))
        source = source.model_copy(update={"distance": distance})
        notes.choose(f"Its angular-diameter distance is {distance / 1e6:.4g} Mpc, in the Planck 2018 cosmology.")
        if redshift < _HUBBLE_FLOW:
            notes.warn(f"a redshift of {redshift:g} gives only a rough distance for the totals. Set `source.distance`.")
    return config.model_copy(update={"physics": physics, "source": source})
