"""`wepa verify` of a signed audit."""

import textwrap
from pathlib import Path

import pytest

from tests.marking import FIXTURES
from tests.serve.signing import signing_key
from wepa_serve.auditing.signing import AuditSigner
from wepa_serve.reports import signing

HEADLINE = "Fail: the mark is found in fewer than the required 90%."
FILES = {"audit.html": b"<p>Fail</p>", "audit.json": b'{\n "wepa_audit": 1\n}\n'}
REPORTS_KEY = "--public-key", FIXTURES / "report-v1.jwks.json"


@pytest.fixture
def verify(wepa, tmp_path):
    """Verifies against the key that signed the audit in the folder `out`."""
    signer = AuditSigner(str(signing_key(tmp_path / "signing.pem")))
    audit = {"versions": {}, "conclusion": {"statements": [HEADLINE, "Operator: \x1b[2J"]}}
    (tmp_path / "out").mkdir()
    for name, content in (FILES | {"audit.jws": signer.sign(audit, FILES).encode()}).items():
        (tmp_path / "out" / name).write_bytes(content)
    return lambda *paths: wepa("verify", *paths, "--public-key", "signing.pub")[:2]


@pytest.mark.parametrize(
    "paths",
    ["out", "out/audit.jws", "out/audit.html", "out/audit.json", "out/audit.jws out"],
)
def test_any_way_to_name_an_audit_checks_both_files(verify, paths):
    status, output = verify(*paths.split())
    assert (status, HEADLINE in output, "\x1b" in output) == (0, True, False)
    assert "Unchanged since it was signed: out/audit.html, out/audit.json." in output

    Path("out/audit.html").write_text("<p>Pass</p>")
    assert verify(*paths.split()) == (
        1,
        "NOT VERIFIED: the signature is good, but out/audit.html is not a file that it covers.\n",
    )


def test_a_signature_that_came_by_mail_says_what_was_compared(verify):
    wrapped = "\r\n".join(textwrap.wrap(Path("out/audit.jws").read_text(), 72))
    Path("mailed.txt").write_text(wrapped)
    Path("record.html").write_bytes(FILES["audit.html"])
    status, output = verify("mailed.txt")
    assert (status, "No audit.html or audit.json was compared" in output) == (0, True)
    assert "since it was signed: record.html." in verify("mailed.txt", "record.html")[1]


def test_another_key_or_no_signature_does_not_verify(verify, wepa):
    status, output, _ = wepa("verify", "out", *REPORTS_KEY)
    assert (status, "signature does not match" in output) == (1, True)
    Path("out/audit.jws").unlink()
    assert verify("out") == (
        1,
        "NOT VERIFIED: this audit has no audit.jws, so it was not signed.\n",
    )


def test_an_audit_is_no_report_on_a_text(verify):
    assert verify("out/audit.jws", FIXTURES / "report-v1.txt")[0] == 1
    with pytest.raises(signing.BadReport, match="not as a report"):
        signing.verified(Path("out/audit.jws").read_text(), signing.public_keys("signing.pub"))


def test_a_report_on_a_text_is_no_audit(verify, wepa):
    Path("out/audit.jws").write_bytes((FIXTURES / "report-v1.jws").read_bytes())
    status, output, _ = wepa("verify", "out", *REPORTS_KEY)
    assert (status, "not as an audit" in output) == (1, True)
    status, output, _ = wepa("verify", "out/audit.jws", *REPORTS_KEY)  # a report needs its text
    assert (status != 0, "Verified" in output) == (True, False)


def test_a_reports_text_may_still_follow_the_flag(wepa):
    report, text = FIXTURES / "report-v1.jws", FIXTURES / "report-v1.txt"
    assert wepa("verify", report, *REPORTS_KEY, text)[0] == 0


def test_an_audit_of_version_1_keeps_verifying(wepa):
    key = FIXTURES / "audit-v1.pub"
    status, output, _ = wepa("verify", FIXTURES / "audit-v1.jws", "--public-key", key)
    assert (status, "Operator: Acme Ltd." in output) == (0, True)
