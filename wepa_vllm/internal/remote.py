"""The client of a model on another server. It imports httpx."""

from wepa_vllm.detection.models.connection import Connection, Refused
from wepa_vllm.detection.models.remote import RemoteModel, UnknownName, WrongTokenizer

__all__ = ["Connection", "Refused", "RemoteModel", "UnknownName", "WrongTokenizer"]
