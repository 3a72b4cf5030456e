"""The further species of a run. Each has a subdirectory that reads as a result of its own."""

from pathlib import PurePosixPath

from .provenance import Record


def further_species(record: Record) -> dict[str, Record]:
    """By folder."""
    return {one["folder"]: one for one in record.get("species", ())[1:]}


def within(folder: str, names: list[str]) -> list[str]:
    return [name.removeprefix(f"{folder}/") for name in names if name.startswith(f"{folder}/")]


def record_of_species(record: Record, folder: str) -> Record:
    """It has no `request`, since no config writes it alone; and no abundance, which is the first species'."""
    own, config = further_species(record)[folder], record["config"]
    source = {key: value for key, value in config.get("source", {}).items() if key != "abundance"}
    return {key: value for key, value in record.items() if key not in ("request", "summary", "unknown_lines")} | {
        "config": config | {"source": source},
        "species": [own],
        "maps": within(folder, record["maps"]),
        "cubes": {name: record["cubes"][f"{folder}/{name}"] for name in within(folder, list(record["cubes"]))},
        "files": within(folder, record["files"]),
    }


def is_own_name(name: str) -> bool:
    """Whether a record may list it: a file of the directory, or of a folder in it."""
    path = PurePosixPath(name)
    return not path.is_absolute() and 0 < len(path.parts) <= 2 and ".." not in path.parts
