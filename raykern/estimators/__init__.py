"""Internal home of the classes and functions that `raykern` exports."""
