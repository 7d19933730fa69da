"""The manual's conversion from a position angle to ``roll``, against astropy's bearings."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

import cpg_jax as cpg

GALACTIC_POLE = SkyCoord(0 * u.deg, 90 * u.deg, frame="galactic")
SPOT = 0.06  # degrees from the optical axis


def bins_about(center, axes):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = axes, center
    wcs.wcs.crpix, wcs.wcs.cdelt = [20.5, 20.5], [-0.005, 0.005]
    return cpg.WCSBins(wcs, (40, 40))


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize(
    "ra, dec, pa_pnt", [(294.9, 21.6, 5.9), (288.0, 5.0, 154.4), (0.01, -78.0, 290.0)]
)
@pytest.mark.parametrize("x, y, east_of_pa", [(0, SPOT, 0), (SPOT, 0, 90)], ids=["DET1Y", "DET1X"])
def test_a_spot_on_the_detector_lies_at_its_position_angle(
    frame, ra, dec, pa_pnt, x, y, east_of_pa
):
    axis = SkyCoord(ra * u.deg, dec * u.deg)
    if frame == "galactic":
        center, axes = (axis.galactic.l.deg, axis.galactic.b.deg), ["GLON-TAN", "GLAT-TAN"]
        roll = -(pa_pnt - axis.position_angle(GALACTIC_POLE).deg)
    else:
        center, axes, roll = (ra, dec), ["RA---TAN", "DEC--TAN"], -pa_pnt

    def spot(det_x, det_y):
        return np.exp(-((det_x - x) ** 2 + (det_y - y) ** 2) / (2 * 0.007**2))

    bins = bins_about(center, axes)
    instrument = cpg.Instrument(pointings=[cpg.Pointing(center, roll)], efficiency=spot)
    sky = cpg.Template(1.0, bins)
    counts = np.ravel(cpg.diffuse_map(instrument, bins, sky, accuracy=0.2, progress=False))
    pixels = SkyCoord(*map(np.ravel, bins.centers), unit="deg", frame=frame)
    found = SkyCoord((pixels.cartesian * counts).sum(), frame=frame)
    expected = axis.directional_offset_by((pa_pnt + east_of_pa) * u.deg, SPOT * u.deg)
    assert found.separation(expected).arcsec < 1
