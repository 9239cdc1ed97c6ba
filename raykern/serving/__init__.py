"""The Ray Serve application. Serve configs name its builder as `raykern.serving:build`."""

from typing import Any

from raykern.files.json_value import Json


def build(arguments: Json) -> Any:
    """The application for a saved model. docs/serving.md lists the arguments."""
    # Imported here, so that reading the settings does not load Serve.
    from raykern.serving.replica import application
    from raykern.serving.settings import Settings

    return application(Settings.checked(arguments))
