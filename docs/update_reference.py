"""Rewrites the generated tables of config.md and outputs.md from the code."""

import itertools
import json
import re
import typing
from pathlib import Path

from coldens.pipeline.config.keys import all_keys
from coldens.pipeline.config.writing import to_plain
from coldens.pipeline.results.registry import ENDINGS, FLAGS, MAPS

_TITLES = {
    "": "Top level",
    "lines": "`[[lines]]`",
    "molecule.lines": "`[[molecule.lines]]`",
    "molecule.nuclei": "`[[molecule.nuclei]]`",
}


def _choices(kind):
    if typing.get_origin(kind) is typing.Literal:
        return list(typing.get_args(kind))
    return [choice for part in typing.get_args(kind) for choice in _choices(part)]


def _row(key, field):
    default = None if field.is_required() else to_plain(field.get_default(call_default_factory=True))
    shown = "required" if field.is_required() else "" if default in (None, [], {}) else f"`{json.dumps(default)}`"
    text = " ".join(field.description.split())
    if choices := _choices(field.annotation):
        text += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
    return f"| `{key}`{' *' * text.startswith('* ')} | {shown} | {text.removeprefix('* ')} |"


def keys():
    tables = {}
    for name, field in all_keys().items():
        table, _, key = name.rpartition(".")
        tables.setdefault(table, []).append(_row(key, field))
    sections = (
        [f"### {_TITLES.get(table, f'`[{table}]`')}", "", "| Key | Default | Meaning |", "|---|---|---|", *rows, ""]
        for table, rows in tables.items()
    )
    return "\n".join(itertools.chain(*sections))


def maps():
    rows = [f"| `{name}` | {entry.unit} | {entry.description} |" for name, entry in MAPS.items()]
    endings = [f"| `{ending}` | {text} |" for ending, text in ENDINGS.items()]
    return "\n".join(
        ["| Name | Unit | Holds |", "|---|---|---|", *rows, "", "| Ending | Means |", "|---|---|", *endings, ""]
    )


def flags():
    return "\n".join(["| Bit | Meaning |", "|---|---|", *(f"| {bit} | {text} |" for bit, text in FLAGS.items()), ""])


def updated(text):
    makers = {"keys": keys, "maps": maps, "flags": flags}
    return re.sub(
        r"(<!-- (\w+) -->\n).*?(<!-- end -->)",
        lambda found: found[1] + makers[found[2]]() + found[3],
        text,
        flags=re.DOTALL,
    )


if __name__ == "__main__":
    for page in (Path(__file__).with_name(name) for name in ("config.md", "outputs.md")):
        page.write_text(updated(page.read_text()))
