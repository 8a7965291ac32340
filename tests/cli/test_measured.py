"""--errors, --saturated, limits under a saved model, and complex files."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import schatten
from tests.test_complex import rms, spiked
from tests.test_measured import clipped, with_error_bars

pytestmark = pytest.mark.usefixtures("no_report")


def labelled(values):
    return pd.DataFrame(values).add_prefix("c").rename(index="row {}".format).rename_axis("name")


def test_error_bars_are_matched_by_their_labels(run):
    X, errors, *_ = with_error_bars(60, 12)
    labelled(X).to_csv("x.csv")
    labelled(errors).iloc[::-1, ::-1].to_csv("e.csv")
    run("decompose x.csv -o out --errors e.csv")
    wanted = schatten.decompose(X, errors=errors).low_rank
    np.testing.assert_allclose(pd.read_csv("out/low_rank.csv", index_col=0), wanted, atol=1e-3)
    np.save("x.npy", X)
    np.save("rows.npy", errors[:, 0])
    run("complete x.npy -o filled.npy --errors rows.npy")
    labelled(errors).iloc[:, 1:].to_csv("short.csv")
    assert "lacks the columns c0" in run("decompose x.csv -o bad --errors short.csv", 1).err
    assert "--errors holds -2" in run("complete x.csv -o bad.csv --errors -2", 1).err


@pytest.mark.parametrize(
    "command",
    ["decompose x.csv -o out", "apply model x.csv -o out", "complete x.csv -o out/cleaned.csv"],
)
def test_a_file_of_error_bars_is_never_overwritten(run, command):
    X, errors, *_ = with_error_bars(60, 12)
    labelled(X).to_csv("x.csv")
    run("decompose x.csv -o out --save-model model")
    labelled(errors).to_csv(bars := Path("out/cleaned.csv"))
    before = bars.read_bytes()
    assert "input" in run(f"{command} --errors {bars} --force", 1).err
    assert bars.read_bytes() == before


def test_a_saved_model_fills_cells_past_their_limits(run):
    _, _, truth = clipped(200, 8)
    truth += 20
    labelled(truth[:150]).to_csv("old.csv")
    new = labelled(np.minimum(truth[150:], 21).round(3))
    new.astype(str).mask(new < 19, "<19").to_csv("new.csv")
    run("decompose old.csv -o old --save-model model")
    run("apply model new.csv -o out --saturated 21")
    cleaned = pd.read_csv("out/cleaned.csv", index_col=0).to_numpy()
    assert (cleaned[new < 19] < 19).all() and (cleaned[new == 21] >= 21).all()
    assert rms(cleaned - truth[150:]) < 0.5 * rms(truth[150:].clip(19, 21) - truth[150:])


@pytest.mark.parametrize("kind", ["npy", "mat", "h5", "mat73"])
def test_complex_files(run, kind):
    X, truth, hit = spiked()
    X[3, 4], hit[3, 4], name = np.nan, False, f"x.{kind[:3]}"
    if kind == "npy":
        np.save(name, X)
    elif kind == "mat":
        savemat(name, {"echo": X})
    else:
        with h5py.File(name, "w", userblock_size=512 * (kind == "mat73")) as file:
            parts = np.ascontiguousarray(X.T).view([("real", float), ("imag", float)])
            file["echo"] = X if kind == "h5" else parts
            file["echo"].attrs["MATLAB_class"] = np.bytes_("double")
        if kind == "mat73":
            with Path(name).open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")
    run(f"complete {name} -o filled.mat")
    assert (
        abs(next(x for k, x in loadmat("filled.mat").items() if k[0] != "_")[3, 4] - truth[3, 4])
        < 1
    )
    if kind == "npy":
        run("decompose x.npy -o out --save-model model")
        run("apply model x.npy -o again")
        for folder in "out", "again":
            assert rms(np.load(f"{folder}/low_rank.npy") - truth) < 0.035
            assert json.loads(Path(folder, "summary.json").read_text())["n_outliers"] == hit.sum()
        assert "cannot be written as CSV" in run("complete x.npy -o filled.csv", 1).err
