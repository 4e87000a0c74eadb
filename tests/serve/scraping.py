import time

from prometheus_client.parser import text_string_to_metric_families

from scripts.server import http


def scrape(url):
    """A function from a sample's name and labels to its value, or None."""
    families = text_string_to_metric_families(http.get(f"{url}/metrics").text)
    samples = [sample for family in families for sample in family.samples]

    def value(name, **labels):
        found = [
            sample.value for sample in samples if (sample.name, sample.labels) == (name, labels)
        ]
        assert len(found) <= 1
        return found[0] if found else None

    return value


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.2)
    return result
