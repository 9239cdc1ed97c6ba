"""Predict in batch on the cluster. It takes the options of `raykern predict`.

ray job submit --working-dir jobs -- python predict.py MODEL DATA --out FOLDER/
"""

import sys

from raykern.cli.app import main

if __name__ == "__main__":
    main(["predict", "--backend", "ray", *sys.argv[1:]])
