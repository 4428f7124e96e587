"""Parses the command line."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from jax_ngmres import problems
from jax_ngmres._cli.compare import METHODS, compare
from jax_ngmres._cli.reproduce import reproduce


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    try:
        if options.command == "reproduce":
            _make_folder(parser, options.out)
            jax.config.update("jax_enable_x64", True)
            reproduce(options.out, options.starts, options.f_plus, options.only)
            return
        jax.config.update("jax_enable_x64", not options.float32)
        try:
            problem = problems.get(options.problem, options.size)
        except ValueError as error:
            parser.error(str(error).replace("`n`", "--size"))
        compare(problem, options.method, options.seed, options.max_steps)
    except KeyboardInterrupt:
        sys.exit(130)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jax_ngmres",
        description="Solves one of the paper's test problems with several methods.",
    )
    add = parser.add_argument
    add("--problem", type=str.upper, choices=problems.NAMES, default="B", help="default: B")
    add("--size", type=_at_least(1), default=100, help="the number of unknowns (default: 100)")
    add(
        "--method",
        nargs="+",
        choices=METHODS,
        default=["fused", "classic-sd", "classic-sdls"],
        help="default: fused classic-sd classic-sdls",
    )
    add("--seed", type=_at_least(0), default=0, help="chooses the start (default: 0)")
    add("--max-steps", type=_at_least(0, 10**6), default=1500, help="default: 1500")
    add("--float32", action="store_true", help="work in float32 (default: float64)")

    summary = "Recomputes the paper's tables and figures."
    commands = parser.add_subparsers(dest="command", title="commands")
    add = commands.add_parser("reproduce", help=summary, description=summary).add_argument
    add("--out", type=Path, help="a folder for the CSV file and the PNG figures")
    add("--starts", type=_at_least(1), default=10, help="starts for each row (default: 10)")
    add("--f-plus", action="store_true", help="give Problem F the sign of its original source")
    add("--only", type=str.upper, nargs="+", choices=[*"ABCDEFG", "CP"], help="just these problems")
    return parser


def _at_least(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be from {least} to {most}, not {text}")
        return int(text)

    return integer


def _make_folder(parser: argparse.ArgumentParser, folder: Path | None) -> None:
    try:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written: {error}")
