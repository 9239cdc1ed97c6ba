"""Internal home of the classes and functions that `raykern` exports."""

from raykern.store.old_pickles import register_old_classes

register_old_classes()  # a pickle names its estimator's module before any other
