import csv
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

from jax_ngmres._cli.main import main


def run(*arguments):
    command = [sys.executable, "-m", "jax_ngmres", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.slow
def test_without_arguments_it_compares_three_methods():
    rows = [line.split() for line in run().splitlines()[3:]]
    assert [row[0] for row in rows] == ["fused", "classic-sd", "classic-sdls"]
    assert {row[-1] for row in rows} == {"CONVERGED"}
    assert int(rows[0][1]) < int(rows[1][1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--problem", "D", "--size", "3", "--float32"], "--size must be even"),
        (["--size", "0"], "must be from 1"),
        (["--method", "newton"], "classic-sd"),
        (["reproduce", "--out", __file__], "--out must be a folder"),
    ],
)
def test_bad_arguments(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_reproduce_writes_a_table_and_a_figure(tmp_path, capsys):
    main(["reproduce", "--only", "B", "--starts", "1", "--out", str(tmp_path / "new")])
    output = capsys.readouterr().out
    with (tmp_path / "new" / "tables.csv").open() as file:
        rows = {(row["n"], row["method"]): row for row in csv.DictReader(file)}
    row = rows["200", "N-GMRES-sd"]
    assert (len(rows), row["published_evaluations"]) == (10, "752.0")
    assert f"{float(row['evaluations']):.0f} / 752" in output
    assert plt.imread(tmp_path / "new" / "problem_b.png").std() > 0.05
