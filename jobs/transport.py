"""Match two tables on the cluster. It takes the options of `raykern transport`.

ray job submit --working-dir jobs -- python transport.py SOURCE TARGET --out FILE [--map MODEL]
"""

import sys

from raykern.cli.app import main

if __name__ == "__main__":
    main(["transport", "--backend", "ray", *sys.argv[1:]])
