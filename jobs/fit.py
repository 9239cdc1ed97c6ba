"""Fit a model on the cluster. It takes the options of `raykern fit`.

ray job submit --working-dir jobs -- python fit.py DATA --target COLUMN --out MODEL
"""

import sys

from raykern.cli.app import main

if __name__ == "__main__":
    main(["fit", "--backend", "ray", *sys.argv[1:]])
