import json


def records(output):
    return [json.loads(line) for line in output.splitlines()]
