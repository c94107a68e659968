import h5py
import numpy as np
import pytest
from audiobayes.audio import HRTF, Clip, InputError
from audiobayes.audio.sofa import nearest, unit_vectors, wrapped
from audiobayes.models import Dictionary, SpicMap
from hypothesis import given
from hypothesis import strategies as st

KEMAR = HRTF.kemar()
RING = nearest(KEMAR.directions, [(azimuth, 10) for azimuth in (-120, -60, 0, 30, 90)])


def write(path, responses=KEMAR.responses[RING], points=None, kind="spherical", **more):
    points = np.c_[KEMAR.directions[RING] % 360, np.ones(5)] if points is None else points
    with h5py.File(path, "w") as file:
        file.attrs["SOFAConventions"] = "SimpleFreeFieldHRIR"
        for name, value in (
            {"Data.IR": responses, "Data.SamplingRate": [16000.0], "SourcePosition": points} | more
        ).items():
            file[name] = value
        file["SourcePosition"].attrs["Type"] = kind
    return path


def test_coordinates_of_every_kind_give_the_same_directions(tmp_path):
    points = 2 * unit_vectors(KEMAR.directions[RING])
    turned = {
        "points": points @ [[0, 1, 0], [-1, 0, 0], [0, 0, 1]] + 1,
        "ListenerView": [[0, 1, 0]],
        "ListenerPosition": [[1, 1, 1]],
    }
    for options in ({}, {"points": points, "kind": "cartesian"}, turned | {"kind": "cartesian"}):
        np.testing.assert_allclose(
            HRTF.load(write(tmp_path / "é.SOFA", **options)).directions, KEMAR.directions[RING], atol=1e-5
        )


def test_azimuths_that_contradict_the_levels_are_mirrored_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="mirrored"):
        found = HRTF.load(write(tmp_path / "a.sofa", KEMAR.responses[RING, ::-1]))
    np.testing.assert_allclose(found.directions, KEMAR.directions[RING] * [-1, 1], atol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("held", [slice(None, None, -1), slice(None)], ids=["as stated", "as old files lie"])
def test_a_file_that_lists_the_right_ear_first(tmp_path, held):
    ears = np.array([[0, -0.09, 0], [0, 0.09, 0]])[..., None]
    found = HRTF.load(write(tmp_path / "a.sofa", KEMAR.responses[RING, held], ReceiverPosition=ears))
    np.testing.assert_array_equal(found.responses, KEMAR.responses[RING])
    np.testing.assert_allclose(found.directions, KEMAR.directions[RING], atol=1e-5)


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
@pytest.mark.parametrize("read", [HRTF.load, Dictionary.load])
def test_no_file_reaches_into_another(tmp_path, way, read):
    other, path = write(tmp_path / "other.h5"), write(tmp_path / "a.sofa")
    with h5py.File(path, "a") as file:
        shape = file.pop("Data.IR").shape
        if way == "link":
            file["Data.IR"] = h5py.ExternalLink(str(other), "Data.IR")
        elif way == "storage":
            file.create_dataset("Data.IR", shape, "u1", external=str(other))
        else:
            layout = h5py.VirtualLayout(shape, float)
            layout[:] = h5py.VirtualSource(other, "Data.IR", shape)
            file.create_virtual_dataset("Data.IR", layout)
    with pytest.raises(InputError, match=r"a\.sofa.*points into another file"):
        read(path)


def test_a_stated_delay_is_applied(tmp_path):
    found = HRTF.load(write(tmp_path / "a.sofa", **{"Data.Delay": [[0, 3.0]]}))
    np.testing.assert_allclose(found.responses[:, 1, 3:-1], KEMAR.responses[RING, 1], atol=1e-9)


def test_bad_files_are_named(tmp_path):
    with pytest.raises(InputError, match="not binaural"):
        SpicMap.load(write(tmp_path / "a.sofa", np.ones((5, 4, 8))))
    (tmp_path / "b.sofa").write_text("hello")
    with pytest.raises(InputError, match=r"b\.sofa is not a SOFA file"):
        SpicMap.load(tmp_path / "b.sofa")


def test_a_map_from_noise_recordings_equals_the_closed_form_and_can_be_saved(tmp_path):
    noise = Clip(np.random.default_rng(0).normal(size=64000), 16000)
    measured = SpicMap.from_recordings(
        [KEMAR.place(noise, *KEMAR.directions[at]) for at in RING], KEMAR.directions[RING]
    )
    exact = SpicMap.kemar().select(RING)
    assert np.abs(measured.level - exact.level)[:, 10:450].mean() < 0.1
    assert np.abs(np.exp(1j * measured.phase) - np.exp(1j * exact.phase))[:, 10:450].mean() < 0.02
    measured.save(tmp_path / "map.nc")
    assert SpicMap.load(tmp_path / "map.nc") == measured != exact


@given(st.floats(-720, 720), st.floats(-200, 200))
def test_wrapping_keeps_the_direction(azimuth, elevation):
    angles = np.array([[azimuth, elevation]])
    assert np.all(np.abs(wrapped(angles)) <= [180, 90])
    np.testing.assert_allclose(unit_vectors(wrapped(angles)), unit_vectors(angles), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*mirrored")
def test_real_files_load_with_left_on_the_left(corpus):
    paths = sorted((corpus / "hrtf").glob("*.sofa"))
    assert paths
    for path in paths:
        spic = SpicMap.load(path)
        assert spic.level[nearest(spic.directions, [(70, 0)])[0], 100:400].mean() < -3, path


@pytest.mark.parametrize("taps_last", [True, False])
def test_each_loudspeaker_of_each_measurement_is_a_direction(tmp_path, taps_last):
    azimuths = np.array(
        [[30, -60], [90, 0]]
    )  # two loudspeakers, heard again with the head turned to the right
    responses = KEMAR.responses[nearest(KEMAR.directions, [(one, 0) for one in azimuths.ravel()])]
    stored = responses.reshape(2, 2, 2, -1).swapaxes(1, 2)
    more = {
        "EmitterPosition": 2 * unit_vectors(np.c_[azimuths[0], [0, 0]])[..., None],
        "ListenerView": unit_vectors(np.array([[0, 0], [-60, 0]])),
    }
    path = write(
        tmp_path / "a.sofa", stored if taps_last else stored.swapaxes(2, 3), np.zeros((1, 3)), **more
    )
    found = HRTF.load(path)
    np.testing.assert_allclose(found.directions[:, 0], azimuths.ravel(), atol=1e-5)
    np.testing.assert_array_equal(found.responses, responses)


def test_an_emitter_lies_along_the_axes_of_its_source(tmp_path):
    more = {"EmitterPosition": [[[1.0], [0], [0]]], "SourceView": [[0, 1.0, 0]]}
    found = HRTF.load(write(tmp_path / "a.sofa", KEMAR.responses[RING[3:4]], [[0, 0, 1.0]], **more))
    np.testing.assert_allclose(found.directions, [[45, 0]], atol=1e-5)


@pytest.mark.parametrize("value", [0.0, np.nan, 9.97e36])
def test_a_missing_response_is_left_out_with_a_warning(tmp_path, value):
    responses = KEMAR.responses[RING].copy()
    responses[1, 0] = value
    with pytest.warns(UserWarning, match="1 of 5 directions.*azimuth -60"):
        found = HRTF.load(write(tmp_path / "a.sofa", responses))
    np.testing.assert_allclose(found.directions, np.delete(KEMAR.directions[RING], 1, axis=0), atol=1e-5)
    with pytest.raises(InputError, match="silent"):
        HRTF.load(write(tmp_path / "a.sofa", np.full_like(responses, value)))
