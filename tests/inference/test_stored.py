"""Files of format 1, as a release wrote them."""

from pathlib import Path

import numpy as np
from audiobayes.audio import example
from audiobayes.inference import Posterior
from audiobayes.models import Instruments, LocalGaussian, SpicMap
from audiobayes.tasks import recognize

STORED = Path(__file__).parent / "stored"


def test_a_mixtures_posterior():
    old = Posterior.load(STORED / "sources_v1.nc")
    assert old.model == LocalGaussian(pan=(10, 50, 80), components=2)
    np.testing.assert_allclose(old.moments["variance"].sum(), 345.395553)
    np.testing.assert_allclose(old.sources.signals[0].mean[:2], [0.44236449, -0.35141174], rtol=1e-6)


def test_a_map():
    old = SpicMap.load(STORED / "map_v1.nc")
    np.testing.assert_array_equal(old.directions, [[0, -40], [-160, 0]])
    np.testing.assert_allclose(old.level[1, 100], 0.7861832, rtol=1e-6)


def test_instruments():
    old = Instruments.load(STORED / "instruments_v1.nc")
    np.testing.assert_allclose(old.dynamics[1], [-1.63310719, 0.6319745], rtol=1e-6)
    assert recognize(example("flute"), [81], instruments=old).present.idxmax() == "flute"
