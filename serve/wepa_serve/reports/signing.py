"""Signing a report, and checking its signature."""

import base64
import contextlib
import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from jwt.algorithms import OKPAlgorithm

from wepa_serve.reading import fingerprints
from wepa_vllm import __version__
from wepa_vllm.internal import Options

FORMAT = 1
_ALGORITHM = "EdDSA"
REPORT_TYPE = "wepa-report+jwt"
_RECEIPT = "wepa-receipt+jwt"
_MOST_KEYS_LISTED = 10
_MAX_FILE_BYTES = 2**20
_UNUSABLE_JSON = (ValueError, LookupError, TypeError, AttributeError, RecursionError)
_UNUSABLE_PEM = (ValueError, TypeError, UnsupportedAlgorithm)


class BadReport(Exception):
    """The report is not one that these keys signed."""


def _compact(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), sort_keys=True, allow_nan=False).encode()


def _jwk(key: Ed25519PublicKey) -> dict[str, str]:
    """The key as a JWK, whose id is its thumbprint by RFC 7638."""
    members = OKPAlgorithm.to_jwk(key, as_dict=True)
    thumbprint = base64.urlsafe_b64encode(hashlib.sha256(_compact(members)).digest())
    return members | {"kid": thumbprint.decode().rstrip("="), "alg": _ALGORITHM, "use": "sig"}


def read_small(path: str | Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(_MAX_FILE_BYTES)


def _private_key(path: str) -> Ed25519PrivateKey:
    content = read_small(path)
    with contextlib.suppress(*_UNUSABLE_PEM):
        if isinstance(key := serialization.load_pem_private_key(content, None), Ed25519PrivateKey):
            return key
    raise ValueError(
        f"{path} is no Ed25519 private key in PEM without a password; "
        "`openssl genpkey -algorithm ed25519` makes one"
    )


def public_keys_in(content: bytes) -> list[Ed25519PublicKey]:
    """The keys in a PEM file or a JWKS, or none if it is neither."""
    found: list[object] = []
    with contextlib.suppress(*_UNUSABLE_PEM):
        found = [serialization.load_pem_public_key(content)]
    with contextlib.suppress(*_UNUSABLE_JSON, jwt.PyJWTError):
        # RFC 9864 calls the algorithm Ed25519, a name that PyJWT does not know.
        entries = [
            each | {"alg": _ALGORITHM} if each.get("alg") == "Ed25519" else each
            for each in json.loads(content)["keys"]
        ]
        found = [each.key for each in jwt.PyJWKSet(entries).keys]
    return [key for key in found if isinstance(key, Ed25519PublicKey)]


def public_keys(path: str) -> list[Ed25519PublicKey]:
    keys = public_keys_in(read_small(path))
    if not keys:
        raise ValueError(
            f"{path} holds no Ed25519 public key, as PEM or as a JWKS; "
            "`openssl pkey -pubout` makes one from a signing key"
        )
    return keys


@dataclass(frozen=True)
class Asked:
    """How a test was run."""

    options: Options
    key_ids: Sequence[str]
    model: str
    has_prompt: bool


def _tested_keys(asked: Asked, matched: Sequence[str]) -> dict[str, Any]:
    """A long list would tell a reader how many customers there are, so a hash stands in."""
    if asked.options.keys is not None or len(asked.key_ids) <= _MOST_KEYS_LISTED:
        return {"keys": list(asked.key_ids)}
    digest = hashlib.sha256("".join(f"{each}\n" for each in sorted(asked.key_ids)).encode())
    return {"keys": list(matched), "keys_sha256": digest.hexdigest()}


def _without_folders(name: str) -> str:
    """A model's or tokenizer's name, less the signer's path to it. A hub's name stays whole."""
    is_path = os.path.isabs(name) or os.path.exists(name)
    return Path(name).name if is_path else name


class Signer:
    def __init__(self, key_file: str, name: str, earlier_files: Sequence[str] = ()) -> None:
        self._key = _private_key(key_file)
        self._detector = {"name": name, "software": "wepa-vllm", "version": __version__}
        earlier = [key for path in earlier_files for key in public_keys(path)]
        self.public_keys = [self._key.public_key(), *earlier]
        self._header = {"typ": REPORT_TYPE, "kid": _jwk(self.public_keys[0])["kid"]}

    def jwks(self) -> list[dict[str, str]]:
        return list({each["kid"]: each for each in map(_jwk, self.public_keys)}.values())

    def sign(self, named_input: Mapping[str, Any], result: Mapping[str, Any], asked: Asked) -> str:
        """A report on a result, as its caller may see it."""
        now = datetime.now(UTC).replace(microsecond=0)
        options = asked.options
        settings = {
            "alpha": options.alpha,
            "method": options.method,
            "null_keys": options.null_keys if options.method == "levenshtein" else None,
            **_tested_keys(asked, result["key_ids"]),
            "keys_were_chosen": options.keys is not None,
            "model": _without_folders(asked.model),
            "model_was_declined": options.use_model is False,
            "with_prompt": bool(asked.has_prompt and result["used_model"]),
        }
        if result.get("tokenizer"):
            result = {**result, "tokenizer": _without_folders(result["tokenizer"])}
        claims = {
            "wepa_report": FORMAT,
            "technique": "watermark",
            "iat": int(now.timestamp()),
            "time": now.isoformat().replace("+00:00", "Z"),
            "detector": self._detector,
            "input": dict(named_input),
            "settings": settings,
            "result": dict(result),
        }
        return jwt.PyJWS().encode(_compact(claims), self._key, _ALGORITHM, self._header)

    def receipt(self, named_input: Mapping[str, Any]) -> str:
        """Proof of what this server found in a file. The page sends it back with later calls."""
        return jwt.PyJWS().encode(_compact(named_input), self._key, _ALGORITHM, {"typ": _RECEIPT})

    def stated_by(self, receipt: str) -> dict[str, Any] | None:
        """What a receipt states, if it is ours."""
        try:
            signed = jwt.PyJWS().decode_complete(receipt, self.public_keys[0], [_ALGORITHM])
        except (jwt.PyJWTError, ValueError, RecursionError):
            return None
        return json.loads(signed["payload"]) if signed["header"].get("typ") == _RECEIPT else None

    def place_by(self, receipt: str, text: str) -> dict[str, Any] | None:
        """What a receipt states of a text's place in a file, if it is ours and for this text."""
        stated = self.stated_by(receipt)
        return stated if stated and stated.get("sha256") == fingerprints.of_text(text) else None


def decoded(content: bytes) -> str:
    is_wide = content.startswith(b"\xff\xfe")  # as PowerShell saves output
    return content.decode("utf-16" if is_wide else "utf-8-sig", "replace").strip()


def report_in(content: bytes) -> str:
    """The report in a file: all of it, or that of the one result which it holds."""
    text = decoded(content)
    if not text.startswith(("{", "[")):
        return text
    try:
        result = json.loads(text)
        (only,) = [result["pooled"]] if result.get("pooled") else result.get("data", [result])
        return str(only["report"].strip())
    except RecursionError:
        raise BadReport("it is nested too deeply to be a report") from None
    except _UNUSABLE_JSON:
        raise BadReport("it is neither a signed report nor a result that holds one") from None


def verified(report: str, keys: Sequence[Ed25519PublicKey]) -> dict[str, Any]:
    """What a report says, if one of the keys signed it."""
    for key in keys:
        try:
            signed = jwt.PyJWS().decode_complete(report.strip(), key, [_ALGORITHM])
        except jwt.InvalidSignatureError:
            continue
        except (jwt.PyJWTError, ValueError, RecursionError):
            raise BadReport("it is not a signed report, or was damaged") from None
        if signed["header"].get("typ") != REPORT_TYPE:
            raise BadReport("the key signed this, but not as a report")
        claims: dict[str, Any] = json.loads(signed["payload"])
        if claims["wepa_report"] != FORMAT:
            raise BadReport("it has a newer format, which needs a newer wepa-vllm")
        return claims
    raise BadReport("its signature does not match: it was changed, or another key signed it")
