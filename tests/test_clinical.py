"""Clinical recordings, and marks of spikes as people and detectors set them."""

import struct

import mne
import numpy as np
import pytest
from labs import SFREQ, SITES, dipole, eeg_info, load, noise, onsets_of
from numpy.testing import assert_allclose

from mne_sparse._io.recordings import read_recording
from mne_sparse._utils.notes import Notes

PEAKS = 3 + 3 * np.arange(12) + np.random.default_rng(0).uniform(0, 1, 12).round(2)


def spiking():
    lags = np.arange(42 * SFREQ) / SFREQ - PEAKS[:, None]
    waves = np.exp(-0.5 * (lags / 0.014) ** 2).sum(0)
    field = dipole()[0] / np.abs(dipole()[0]).max()
    return 8e-5 * np.outer(field, waves) + 8e-6 * noise(len(SITES), len(waves))


def write_nihon(folder, data, names):
    """Write one block of data, and the names in a file with a lower-case extension."""
    block = 0x17FE
    header = bytearray(block + 0x27 + 10 * len(data))
    header[:16] = header[0x81:0x91] = b"EEG-1100A V01.00"
    header[0x91] = header[0x411] = header[block] = 1
    for offset, value in [(0x92, 0x400), (0x412, block), (block + 0x1C, 420)]:
        struct.pack_into("<I", header, offset, value)
    struct.pack_into("<H", header, block + 0x1A, int(SFREQ))
    header[block + 0x26], header[block + 0x27 :: 10] = len(data), range(len(data))
    digits = np.pad(np.round(data * 65535 / 6399.902e-6), [(0, 1), (0, 0)]) + 2**15
    (folder / "a.eeg").write_bytes(header + digits.T.astype("<u2").tobytes())
    rows = [f"{number:04}={name}" for number, name in enumerate(names)]
    (folder / "a.21e").write_text("\n".join(["[ELECTRODE]", *rows]))
    return folder / "a.eeg"


@pytest.mark.filterwarnings("ignore:No (PNT|LOG) file")
def test_nihon_kohden_channels_are_named_by_their_file_or_refused(tmp_path):
    names, data = [name.upper() for name in SITES[::-1]], spiking()
    path = write_nihon(tmp_path, data, names)
    run = read_recording(path, Notes())
    assert run.raw.ch_names == names and set(run.raw.get_channel_types()) == {"eeg"}
    assert_allclose(run.get(names, 0, 500), data[:, :500], atol=1e-7)
    path.with_suffix(".21e").unlink()
    with pytest.raises(ValueError, match="names are in a.21E"):
        read_recording(path, Notes())


def test_an_anonymised_persyst_file_has_a_splice_where_its_clock_jumps(tmp_path):
    data = spiking()
    np.round(data.T / 2e-7).astype("<i2").tofile(tmp_path / "A.DAT")
    lines = ["[FileInfo]", r"File=C:\eeg\a.dat", "SamplingRate=250", "Calibration=0.2"]
    lines += ["WaveformCount=19", "DataType=0", "[ChannelMap]"]
    lines += [f"{name}-Ref={number}" for number, name in enumerate(SITES, 1)][::-1]
    # Midnight, a clock's jitter, and a pause.
    lines += ["[SampleTimes]", "0=86395.0", "2500=5.0", "5000=15.004", "7500=625.0"]
    (tmp_path / "a.LAY").write_text("\n".join([*lines, "[Comments]", "3.0,0.0,0,0,spike"]))
    run = read_recording(tmp_path / "a.LAY", Notes())
    assert run.stretches().tolist() == [[0, 7500], [7500, 10500]]
    assert run.marks() == [("spike", 750, 750)]
    assert_allclose(run.get([*map(str.upper, SITES)], 9000, 9500), data[:, 9000:9500], atol=2e-7)


def saved(tmp_path, *marks):
    raw = mne.io.RawArray(spiking(), eeg_info()).set_annotations(mne.Annotations(*marks))
    raw.save(tmp_path / "a_raw.fif")
    return tmp_path / "a_raw.fif"


@pytest.mark.parametrize(
    "marks",
    [
        (PEAKS - 0.3, 0.7, "spike"),
        (np.round(PEAKS), 0, "spike"),
        (np.floor(PEAKS), 0, "spike"),
        (PEAKS, 0, [f"spike {number}" for number in range(12)]),
        (PEAKS, 0, [f"Spike {SITES[k]}-Av12 amp={80 + k}" for k in range(12)]),
        (
            np.r_[PEAKS - 0.008, PEAKS, PEAKS + 0.03],
            0,
            np.repeat(["spike T7", "F7 spike", "spike Cz"], 12),
        ),
    ],
)
def test_each_spike_is_found_once_near_its_mark(tmp_path, marks):
    (samples,) = onsets_of(load(saved(tmp_path, *marks), "spike", sort=True)[0]).values()
    assert_allclose(np.divide(samples, SFREQ), PEAKS, atol=0.055)


def test_a_marks_whole_text_and_the_users_own_kinds_still_select(tmp_path):
    path = saved(tmp_path, PEAKS, 0, ["spike 1", "spike 2", "spike T7"] * 4)
    assert list(onsets_of(load(path, sort=True)[0])) == ["spike", "spike 1", "spike 2"]
    (samples,) = onsets_of(load(path, "spike T7", sort=True)[0]).values()
    assert_allclose(np.divide(samples, SFREQ), PEAKS[2::3], atol=0.005)


def test_events_are_found_in_a_column_of_any_name(tmp_path):
    path = saved(tmp_path, [], 0, []).rename(tmp_path / "sub-01_task-a_eeg.fif")
    rows = "onset\tduration\teventType\n5\t0\tsz_foc\n9\t0\tbckg\n12\t0\tsz_foc\n"
    (tmp_path / "sub-01_task-a_events.tsv").write_text(rows)
    assert onsets_of(load(path, "sz_foc")[0]) == {"sz_foc": [1250, 3000]}
