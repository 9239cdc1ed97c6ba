"""Internal: the `raykern` command."""
