"""The manifests do what docs/production.md tells an operator to do by hand."""

import re
import shlex
from pathlib import PurePosixPath

import pytest
import yaml

from tests.paths import ROOT

DEPLOY = ROOT / "serve/deploy"
MANUAL = (ROOT / "docs/production.md").read_text().replace("\\\n", " ")
COMMANDS = {"server": "wepa serve", "detector": "wepa detector"}
# A pod gets these in variables.
VARIABLES = {"--key-file": "WEPA_KEY_FILE", "--model-api-key-file": "WEPA_MODEL_API_KEY"}
ONLY_IN_A_POD = {"--shutdown-timeout"}
PLACEHOLDERS = {"MODEL", "http://SERVER:8000"}


def commands(start):
    return [shlex.split(line) for line in re.findall(rf"^{start} .*", MANUAL, re.M)]


def flags_in_the_manual(name):
    (words,) = commands(COMMANDS[name])
    pairs = zip(words, [*words[1:], "--"], strict=True)
    return {a: "" if b.startswith("--") else b for a, b in pairs if a.startswith("--")}


def pod(name):
    deployment, *_ = yaml.safe_load_all((DEPLOY / f"kubernetes/{name}.yaml").read_text())
    return deployment["spec"]["template"]["spec"]


def flags_of_the_pod(name):
    (container,) = pod(name)["containers"]
    flags = dict(each.partition("=")[::2] for each in container["args"] if each.startswith("--"))
    dockerfile = (DEPLOY / f"{name}.Dockerfile").read_text()
    variables = dict(re.findall(r"(WEPA_\w+)=(\S+)", dockerfile))
    for each in container["env"]:
        if secret := each.get("valueFrom", {}).get("secretKeyRef"):
            variables[each["name"]] = secrets()[secret["name"]][secret["key"]]
    return flags | {flag: variables[v] for flag, v in VARIABLES.items() if v in variables}


def secrets():
    """For each Secret that the manual makes: the file behind each of its keys."""
    made = {}
    for _, _, _, _, name, *files in commands("kubectl create secret generic"):
        entries = (each.removeprefix("--from-file=").split("=") for each in files)
        made[name] = {entry[0]: entry[-1] for entry in entries}
    return made


def file_behind(path, name):
    """The operator's file that a pod finds at this path."""
    path = PurePosixPath(path)
    (container,) = pod(name)["containers"]
    (mount,) = (each for each in container["volumeMounts"] if each["mountPath"] == str(path.parent))
    (volume,) = (each for each in pod(name)["volumes"] if each["name"] == mount["name"])
    assert mount["readOnly"]
    return secrets()[volume["secret"]["secretName"]][path.name]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_pod_has_the_manuals_flags_and_files_and_no_others(name):
    told = flags_in_the_manual(name)
    given = {
        flag: file_behind(value, name) if value.startswith("/") else value
        for flag, value in flags_of_the_pod(name).items()
        if flag not in ONLY_IN_A_POD
    }
    assert given.keys() == told.keys()
    fixed = {flag: value for flag, value in told.items() if value not in PLACEHOLDERS}
    assert {flag: given[flag] for flag in fixed} == fixed


def test_the_detector_asks_the_server_with_the_servers_key_and_tokenizer():
    *_, service = yaml.safe_load_all((DEPLOY / "kubernetes/server.yaml").read_text())
    (server,) = pod("server")["containers"]
    (api_key,) = (each for each in server["env"] if each["name"] == "VLLM_API_KEY")
    secret = api_key["valueFrom"]["secretKeyRef"]
    flags = flags_of_the_pod("detector")
    address = f"http://{service['metadata']['name']}:{service['spec']['ports'][0]['port']}"
    assert flags["--model-url"] == address
    assert flags["--model-api-key-file"] == secrets()[secret["name"]][secret["key"]]
    assert flags["--tokenizer"] == server["args"][0]
