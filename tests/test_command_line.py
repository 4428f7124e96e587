import subprocess
import sys

import pytest

from jax_ngmres._cli._main import main


def run(*arguments):
    command = [sys.executable, "-m", "jax_ngmres", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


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
