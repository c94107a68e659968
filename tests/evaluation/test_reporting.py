import base64
import re
from dataclasses import replace

import numpy as np
import pytest
from audiobayes.audio import InputError, example, load
from audiobayes.evaluation import hide_blocks, plot_filter_bank, plot_spectrogram, plot_waveform, report, snr
from audiobayes.inference import fit
from audiobayes.models import AR, GTF


def test_the_report_is_self_contained_and_keeps_names_as_text(fitted, clean, tmp_path):
    warned = replace(fitted("map"), warnings=("It did <b>not</b> converge.",))
    report({"<script>$x^$": fitted("nuts"), "b": warned}, tmp_path / "r.html", clean=clean, title="<script>")
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page
    assert "&lt;b&gt;not" in page
    assert "2 chains of 200 draws" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert [source[:10] for source in sources] == ["data:image"] + (
        ["data:audio"] * 3 + ["data:image"] * 2
    ) * 2
    (tmp_path / "a.wav").write_bytes(base64.b64decode(sources[2].split(",")[1]))
    assert snr(fitted("nuts").signal, load(tmp_path / "a.wav")) > 60


def test_the_report_opens_with_the_answer_and_what_to_distrust(tmp_path):
    held = hide_blocks(example("speech").cut(0.1, 0.7))
    report({"flat": fit(GTF(2), held, "kalman"), "changing": fit(AR(12), held)}, tmp_path / "r.html")
    opening, *folded = (tmp_path / "r.html").read_text().split("<details>")
    answer, doubts = opening.split("What to distrust")
    assert "changing is best at predicting hidden blocks" in answer
    assert re.search(r"<b>flat.</b>[^<]*fails a predictive check[^<]*loudness", doubts)
    assert "<audio" not in opening
    assert "Problem" not in "".join(folded)


def test_plots_show_the_posterior_in_seconds_and_hz(fitted, noisy):
    signal = fitted("svi").signal
    times, mean = plot_waveform(signal, 0.1, 0.11).lines[0].get_data()
    np.testing.assert_array_equal([times, mean], [noisy.times[1600:1760], signal.mean[1600:1760]])
    assert plot_spectrogram(noisy).get_ylim()[1] == pytest.approx(8000, rel=0.01)
    hz, level = plot_filter_bank(fitted("map")).lines[-1].get_data()
    assert np.abs(fitted("map").estimate["frequency_hz"] - hz[level.argmax()]).min() < 5
    with pytest.raises(InputError, match="subbands"):
        plot_spectrogram(noisy, uncertainty=True)


def test_snr_of_a_silent_reference_is_nan():
    assert np.isnan(snr(np.zeros(9), np.ones(9)))
