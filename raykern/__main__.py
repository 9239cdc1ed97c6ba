"""`python -m raykern`."""

from raykern.cli.app import main

main()
