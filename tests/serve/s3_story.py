"""Runs inside a network namespace, with moto as S3: s3_story FOLDER NAMES SCAN...

Prints the sources in the output after a scan, and after a file was torn and the scan resumed.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet
from pyarrow import fs

from scripts.server import process, wait_for

FOLDER, NAMES, SCAN = Path(sys.argv[1]), json.loads(sys.argv[2]), sys.argv[3:]
ADDRESS = "127.0.0.1:5000"
OPTIONS = f"?endpoint_override={ADDRESS}&scheme=http&region=us-east-1"


def put(store, path, content):
    with store.open_output_stream(path) as file:
        file.write(content)


def scanned(store):
    urls = f"s3://crawl/in{OPTIONS}", "--output", f"s3://crawl/out{OPTIONS}"
    subprocess.run([*SCAN, *urls], check=True, stdout=sys.stderr)
    table = pyarrow.parquet.read_table("crawl/out", filesystem=store)
    return sorted(table["source"].to_pylist())


def main():
    os.environ.update(AWS_ACCESS_KEY_ID="test", AWS_SECRET_ACCESS_KEY="test")
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    moto = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", 5000]
    with process(moto, FOLDER / "moto.log") as child:
        wait_for(f"http://{ADDRESS}/", child, FOLDER / "moto.log")
        store, _ = fs.FileSystem.from_uri(f"s3://crawl{OPTIONS}&allow_bucket_creation=true")
        store.create_dir("crawl")
        for name in NAMES:
            put(store, f"crawl/in/{name}", b'{"text": "Some text to test."}\n')
        first = scanned(store)
        put(store, "crawl/out/part-000002-000000.parquet", b"")
        print(json.dumps([first, scanned(store)]))


main()
