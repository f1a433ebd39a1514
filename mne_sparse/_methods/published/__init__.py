"""The five published methods."""

from . import lapps, lpiss, smoothed_l0, three_sco, zone_sbl  # noqa: F401  This registers them.
