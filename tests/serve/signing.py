import subprocess

import jwt


def signing_key(path):
    """Writes a private key there, and the public one beside it as .pub."""
    subprocess.run(["openssl", "genpkey", "-algorithm", "ed25519", "-out", path], check=True)
    public = path.with_suffix(".pub")
    subprocess.run(["openssl", "pkey", "-in", path, "-pubout", "-out", public], check=True)
    return path


def claims_of(report):
    return jwt.decode(report, options={"verify_signature": False})
