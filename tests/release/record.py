"""Record a release: python -m tests.release.record names | pickles NAME

Make pickles with the oldest supported numpy and scipy, since those cannot open newer ones.
"""

import argparse
import json
import pickle
import sys
from pathlib import Path

from tests.release.samples import SAMPLES
from tests.release.surface import PINNED, missing, pinned, surface


def record_names():
    current = surface()
    if lost := missing(pinned(), current):
        sys.exit("These are released, so they have to stay:\n" + "\n".join(lost))
    PINNED.write_text(json.dumps(current, indent=1, sort_keys=True) + "\n", encoding="utf-8")


def record_pickles(name):
    samples = {kind: make() for kind, make in SAMPLES.items()}
    with (Path(__file__).with_name("pickles") / f"{name}.pickle").open("xb") as file:
        pickle.dump(samples, file, protocol=4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("names")
    commands.add_parser("pickles").add_argument("name")
    options = parser.parse_args()
    if options.command == "names":
        record_names()
    else:
        record_pickles(options.name)
