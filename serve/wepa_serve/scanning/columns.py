"""A scan's columns: a document's names, and the fields of its `Detection`."""

import json
from dataclasses import asdict, fields, is_dataclass
from types import NoneType
from typing import Any, get_args, get_origin

import pyarrow as pa

from wepa_serve.bulk.results import DocumentResult
from wepa_vllm import Detection

_ABOUT = "source", "id", "problem"
_PLAIN = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
# A scan runs neither the levenshtein test nor a model.
_ALWAYS_NULL = "distance", "z_score", "p_value_bound", "doubted"
# Programs may read columns by position, so these keep the order of release 0.1.0.
_FIRST = (
    *("watermarked", "p_value", "log10_p_value", "num_tokens", "key_id", "key_name", "key_ids"),
    *("spans", "undone", "method", "used_model", "note", "outcome"),
)


def _arrow_type(annotation: Any) -> pa.DataType:
    if annotation in _PLAIN:
        return _PLAIN[annotation]
    if is_dataclass(annotation):
        return pa.struct([(each.name, _arrow_type(each.type)) for each in fields(annotation)])
    inner = next(each for each in get_args(annotation) if each is not NoneType)
    if get_origin(annotation) is list:
        return pa.list_(_arrow_type(inner))
    is_literal = isinstance(inner, str)
    return pa.string() if is_literal else _arrow_type(inner)


def _schema() -> pa.Schema:
    types = {each.name: each.type for each in fields(Detection) if each.name not in _ALWAYS_NULL}
    found = {name: _arrow_type(types[name]) for name in (*_FIRST, *types)}
    return pa.schema(dict.fromkeys(_ABOUT, pa.string()) | found)


SCHEMA = _schema()


def _storable(value: object) -> str | None:
    """The value as text that Parquet can hold, which half of a surrogate pair is not."""
    if value is None:
        return None
    text = value if isinstance(value, str) else json.dumps(value, default=str).strip('"')
    return text.encode(errors="backslashreplace").decode()


def row(tested: DocumentResult) -> dict[str, Any]:
    about = {name: _storable(getattr(tested.document, name)) for name in _ABOUT}
    found = tested.detection
    return about | (asdict(found) if found else {})
