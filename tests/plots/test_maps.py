import numpy as np

import cpg_jax as cpg


def test_a_healpix_map_is_drawn_about_its_unmasked_region():
    bins = cpg.HealpixBins(16)
    ax = cpg.plots.sky_map(bins.centers[1] + 90, bins, bins.mask_disc(20, (0, 30))).axes[0]
    left, right, bottom, top = ax.images[0].get_extent()
    assert 20 < left < 30 and -30 < right < -20 and 5 < bottom < 12 and 48 < top < 55
    image = ax.images[0].get_array()
    assert image[300, 450] < image[600, 450] and image.mask[0, 0]
    assert ax.get_xlabel() == "galactic longitude [deg]"


def test_the_area_under_a_response_is_its_mean_count():
    response = cpg.Response([0.1, 0.12, 1.0], [[0.3, 0.2, 0.1]])
    values, edges, _ = cpg.plots.response(response).axes[0].patches[0].get_data()
    np.testing.assert_allclose(values @ np.diff(np.log(edges)), 0.154)
