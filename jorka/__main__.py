"""The command line: ``python -m jorka demo``."""

import argparse
from pathlib import Path


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jorka")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="recover a real ECG from one-bit samples")
    demo.add_argument("--output", type=Path, default=Path("jorka-demo.png"), help="plot to write")
    demo.add_argument("--seed", type=int, default=0, help="seed of the dither")
    arguments = parser.parse_args()
    if not arguments.output.parent.is_dir():
        parser.error(f"--output: the folder {arguments.output.parent} does not exist")
    from jorka._demo import run_demo

    try:
        run_demo(arguments.output, arguments.seed)
    except ModuleNotFoundError as error:
        parser.exit(1, f'The demo needs {error.name}; in a clone, run: pip install ".[demo]"\n')


if __name__ == "__main__":
    _main()
