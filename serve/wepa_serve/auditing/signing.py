"""Signing an audit's record, and checking that signature.

The header's `typ` is not that of a report on a text, so neither can pass for the other.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jwt

from wepa_serve.reports import signing

FILE = "audit.jws"
COVERED = "audit.html", "audit.json"
_FORMAT = 1
_ALGORITHM = "EdDSA"
_TYPE = "wepa-audit+jwt"


class NotVerified(Exception):
    pass


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class AuditSigner:
    def __init__(self, key_file: str) -> None:
        """Raises ValueError if the file holds no signing key."""
        (public_key,) = signing.Signer(key_file, name="").jwks()
        self._header = {"typ": _TYPE, "kid": public_key["kid"]}
        self._pem = signing.read_small(key_file)

    def sign(self, audit: Mapping[str, Any], files: Mapping[str, bytes]) -> str:
        """A JWS with the audit's conclusion, and the hashes of the files that show the rest."""
        now = datetime.now(UTC).replace(microsecond=0)
        claims = {
            "wepa_audit": _FORMAT,
            "iat": int(now.timestamp()),
            "time": now.isoformat().replace("+00:00", "Z"),
            "versions": audit["versions"],
            "conclusion": audit["conclusion"],
            "files": {name: _sha256(content) for name, content in files.items()},
        }
        return jwt.PyJWS().encode(json.dumps(claims).encode(), self._pem, _ALGORITHM, self._header)


def _token_in(file: Path) -> str:
    """A mail program may have wrapped it."""
    return "".join(signing.read_small(file).decode("utf-8-sig", "replace").split())


def _signature_of(path: Path) -> Path:
    """The file with the signature, for an audit's folder or for any of its files."""
    if path.is_dir():
        return path / FILE
    return path.with_name(FILE) if path.name in COVERED else path


def is_audit(name: str) -> bool:
    """Whether a path claims to be an audit. Nothing is checked yet."""
    path = Path(name)
    if path.is_dir():
        return any((path / each).exists() for each in (FILE, *COVERED))
    if not path.is_file():  # a pipe can be read only once
        return False
    token = _token_in(path)
    if path.name == "audit.html" or token.startswith('{"wepa_audit"'):
        return True
    try:
        return bool(jwt.get_unverified_header(token).get("typ") == _TYPE)
    except (jwt.PyJWTError, ValueError, RecursionError):
        return False


def _claims(token: str, public_key_file: str) -> dict[str, Any]:
    for key in signing.public_keys(public_key_file):
        try:
            signed = jwt.PyJWS().decode_complete(token, key, [_ALGORITHM])
        except jwt.InvalidSignatureError:
            continue
        except (jwt.PyJWTError, ValueError, RecursionError):
            raise NotVerified(f"it is not a signed audit, or was damaged; see {FILE}") from None
        if signed["header"].get("typ") != _TYPE:
            raise NotVerified("the key signed this, but not as an audit")
        claims: dict[str, Any] = json.loads(signed["payload"])
        if claims["wepa_audit"] != _FORMAT:
            raise NotVerified("it has a newer format, which needs a newer wepa-vllm")
        return claims
    raise NotVerified("its signature does not match: it was changed, or another key signed it")


def _in_folder(folder: Path) -> list[Path]:
    return [folder / name for name in COVERED if (folder / name).exists()]


def _to_compare(path: Path, others: Sequence[str]) -> list[Path]:
    """The files that were named; if none was, those that lie beside the signature."""
    named = [path] if path.name in COVERED else []
    for other in map(Path, others):
        named += _in_folder(other) if other.is_dir() else [other]
    return list(dict.fromkeys(named)) if others else _in_folder(_signature_of(path).parent)


def verified(name: str, others: Sequence[str], public_key_file: str) -> list[str]:
    """The lines that say what a signed audit states. Raises NotVerified."""
    path = Path(name)
    signature = _signature_of(path)
    if not signature.exists():
        raise NotVerified(f"this audit has no {FILE}, so it was not signed")
    claims = _claims(_token_in(signature), public_key_file)
    files = _to_compare(path, others)
    for file in files:
        if _sha256(file.read_bytes()) not in claims["files"].values():
            raise NotVerified(f"the signature is good, but {file} is not a file that it covers")
    compared = f"Unchanged since it was signed: {', '.join(map(str, files))}."
    return [
        "Verified: the signature is good. This is an audit of a server, not a report on a text.",
        compared if files else "No audit.html or audit.json was compared, only the lines below.",
        f"It was signed at {claims['time']}, and concludes:",
        "",
        *claims["conclusion"]["statements"],
    ]
