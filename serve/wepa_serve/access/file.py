"""The access file. It holds a hash of each token, and never the token."""

import contextlib
import hashlib
import secrets
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from wepa_vllm.internal.keys import json_files, keyfile


def _checked_name(name: str) -> str:
    if not keyfile.is_name(name):
        raise ValueError("must be 1 to 64 printable characters, and not begin with wk-")
    return name


class Verifier(BaseModel):
    # A misspelt field must not widen anyone's access in silence.
    model_config = ConfigDict(extra="forbid", frozen=True)

    name: Annotated[str, AfterValidator(_checked_name)]
    token_sha256: str = Field(pattern="^[0-9a-f]{64}$")
    keys: Annotated[list[str], Field(min_length=1)] | None  # ids or names; None for all
    detail: Literal["verdict", "full"]
    texts_per_minute: Annotated[int, Field(ge=1, le=10**9)] | None  # None for no limit
    key_names: bool = True  # whether they see them
    expires: AwareDatetime | None = None
    revoked: AwareDatetime | None = None

    @property
    def status(self) -> str:
        if self.revoked:
            return "revoked"
        return "expired" if self.expires and self.expires <= datetime.now(UTC) else "active"


class _File(BaseModel):
    format: Literal["wepa-access"]
    version: Literal[1]
    verifiers: list[Verifier]


def hashed(token: str) -> str:
    """A token is 256 random bits, so a plain hash keeps it safe."""
    return hashlib.sha256(token.encode()).hexdigest()


def _problem(error: ValidationError) -> str:
    """What is wrong and where, without the value: someone may have pasted a token there."""
    first = error.errors(include_url=False, include_input=False)[0]
    return ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))


def load(path: str | Path) -> list[Verifier]:
    content = Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf")
    try:
        return _File.model_validate_json(content).verifiers
    except ValidationError as error:
        problem = _problem(error)
    raise ValueError(f"cannot use access file {path}: {problem}")


@contextlib.contextmanager
def _editing(path: Path) -> Iterator[list[Verifier]]:
    from filelock import FileLock

    path = path.resolve()
    with FileLock(f"{path}.lock", timeout=60):
        verifiers = load(path) if path.exists() else []
        yield verifiers
        document = _File(format="wepa-access", version=1, verifiers=verifiers)
        # Release 0.1.0 does not know `key_names`, and must go on reading files that do not need it.
        usual = {number: {"key_names"} for number, each in enumerate(verifiers) if each.key_names}
        content = document.model_dump(mode="json", exclude={"verifiers": usual})
        if path.exists():
            json_files.rewrite(path, content)
        else:
            with json_files.staged(path, content) as new:
                new.replace(path)


def add(path: Path, **terms: Any) -> str:
    """Add a verifier, making the file if there is none, and give its token."""
    token = f"wepa-{secrets.token_urlsafe(32)}"
    try:
        verifier = Verifier(token_sha256=hashed(token), **terms)
    except ValidationError as error:
        raise ValueError(_problem(error)) from None
    if verifier.status != "active":
        raise ValueError("that expiry is in the past")
    with _editing(path) as verifiers:
        if any(each.name == verifier.name and each.status == "active" for each in verifiers):
            raise ValueError("a verifier of that name has access already; revoke it first")
        verifiers.append(verifier)
    return token


def revoke(path: Path, name: str) -> None:
    now = datetime.now(UTC).replace(microsecond=0)
    with _editing(path.resolve(strict=True)) as verifiers:
        places = [n for n, each in enumerate(verifiers) if each.name == name and not each.revoked]
        if not places:
            raise ValueError("no verifier of that name has access; `wepa access list` shows them")
        for place in places:
            verifiers[place] = verifiers[place].model_copy(update={"revoked": now})
