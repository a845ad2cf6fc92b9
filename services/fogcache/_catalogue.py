"""The catalogue: features that the operator gives for URLs, by the control API or in a file."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, RootModel, ValidationError

from fogcache._errors import InputError
from fogcache._tables import Table, read_lines
from fogcache.policy._features import MAX_FEATURES, MAX_NAME, Features, parse_features
from fogcache.rules._routing import as_sent

_Url = Annotated[str, Field(pattern=r"^[a-z0-9._-]*/")]
_Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME)]
_Names = Annotated[list[_Name], Field(max_length=MAX_FEATURES)]
_Values = Annotated[
    dict[_Name, Annotated[float, Field(ge=0, le=1)]], Field(max_length=MAX_FEATURES)
]
_COLUMNS = {"url": ("url", "path", "key"), "features": ("features", "genres", "tags")}


class Catalogue(RootModel[dict[_Url, _Names | _Values]]):
    """By path and query: a list of feature names, or names with values from 0 to 1."""

    def features(self) -> dict[str, Features]:
        return {
            as_sent(url): (dict.fromkeys(given, 1.0) if isinstance(given, list) else given)
            for url, given in self.root.items()
        }


def read_catalogue(path: Path) -> dict[str, Features]:
    """JSON as the API takes it, or CSV with the columns `url` and `features`."""
    lines = read_lines(path)
    text = "".join(lines)
    try:
        if text.lstrip().startswith(("{", "[")):
            return Catalogue.model_validate_json(text).features()
        rows = {}
        for line, row in Table(lines, str(path), _COLUMNS, required=list(_COLUMNS)):
            if row is None:
                raise InputError(f"line {line} of {path}: its fields do not match the header")
            rows[row["url"]] = parse_features(row["features"])
        return Catalogue.model_validate(rows).features()
    except ValidationError as error:
        problems = error.errors()
        # Of a value's two possible forms, the one that got furthest has the useful message.
        problem = max(problems[:2], key=lambda each: len(each["loc"]))
        where = f" at {problem['loc'][0]!r}" if problem["loc"] else ""
        raise InputError(f"the catalogue {path} is wrong{where}: {problem['msg']}") from error
