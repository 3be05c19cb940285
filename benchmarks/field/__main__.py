"""Run real libraries' fits with their own method and with ours, and print the comparison."""

import sys

from benchmarks import markdown
from benchmarks.field import tables
from benchmarks.field.measure import compare
from benchmarks.field.problems import PROBLEMS


def main() -> None:
    parser = markdown.parser("field", __doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="fits to run; by default all")
    parser.add_argument("--limit", type=float, default=30, help="processor seconds for one run")
    parser.add_argument("--lean", action="store_true", help="pass final_hessian=False")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in PROBLEMS]:
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(PROBLEMS)}")
    rows, extra = [], {"final_hessian": False} if options.lean else {}
    for name in options.names or PROBLEMS:
        rows.append(compare(name, PROBLEMS[name], options.limit, extra))
        print(f"{name}: {rows[-1].ours.message}", file=sys.stderr, flush=True)
    markdown.publish("field fits", tables.fits(rows), options.write and not options.lean)
    markdown.publish("field lean" if options.lean else "field", tables.totals(rows), options.write)


if __name__ == "__main__":
    main()
