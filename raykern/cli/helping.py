"""`--help`, with the options in groups and their values in words."""

from typing import Any

from typer.core import TyperCommand

# An option that is not named here is among the first, which are those of the command's own job.
_GROUPS = {
    "Columns": "features ignore categorical image_shape keep groups sample_weight",
    "The model, if you want to set what is otherwise tuned": (
        "kernel alpha scaling n_clusters overlap coarse n_centers centers stage latent_dim"
    ),
    "Reading the file": "encoding delimiter decimal date_order header sheet totals na_values",
    "Limits": "min_replicas max_replicas max_rows max_body_mb max_body_seconds max_queue",
    "Where it runs": "backend n_workers device checkpoint random_state",
}
_VALUES = {
    "COLUMN": "target groups sample_weight weights",
    "COLUMNS": "features ignore categorical keep stage",
    "FILE": "plot",
    "FOLDER": "save map_folder checkpoint",
    "PATH": "out",
    "NUMBER": "alpha overlap",
    "WORDS": "na_values",
    "yes|no": "header",
    "H,W[,C]": "image_shape",
    "MARK": "delimiter decimal",
    "LABEL=WEIGHT": "class_weight",
    "N": "rows clusters latent_dim random_state port",
    "ADDRESS": "host",
}


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list] = {title: [] for title in ("Arguments", "Options", *_GROUPS)}
        for option in self.get_params(ctx):
            text = getattr(option, "help", None) or ""
            if option.param_type_name == "argument":
                sections["Arguments"].append((option.metavar, text))
                continue
            if option.required:
                text += " Required."
            elif option.default is not None and not getattr(option, "is_flag", False):
                text += f" [default: {option.default}]"
            title = _key_of(_GROUPS, option.name) or "Options"
            sections[title].append((", ".join(option.opts) + _value(option), text.strip()))
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)


def _key_of(table: dict[str, str], name: str | None) -> str | None:
    return next((key for key, names in table.items() if name in names.split()), None)


def _value(option: Any) -> str:
    if option.is_flag:
        return ""
    usual = "N" if option.name.startswith(("n_", "min_", "max_")) else "NAME"
    return f" {option.metavar or _key_of(_VALUES, option.name) or usual}"
