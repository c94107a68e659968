import numpy as np
from audiobayes.inference.core.program import Site
from audiobayes.inference.results.labels import relabel


def test_swaps_are_undone_and_a_vague_band_keeps_its_identity():
    generator = np.random.default_rng(0)
    values = {
        "centre": generator.normal([100, 500, 520], [1, 100, 1], (3, 200, 3)),
        "width": generator.normal([10, 900, 10], [1, 30, 1], (3, 200, 3)),
    }
    swapped = {name: np.stack([v[0][:, ::-1], v[1], v[2][:, [1, 2, 0]]]) for name, v in values.items()}
    sites = dict.fromkeys(values, Site("latent", ("band",), (3,), object, False))
    found = relabel(swapped, sites, "band", "centre", align=True)
    for name in values:
        np.testing.assert_array_equal(found[name], values[name])
