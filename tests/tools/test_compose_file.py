import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from occnet.errors import UsageError
from occnet.lab.testbed.compose_file import compose_file, parse_link

ROOT = Path(__file__).parents[2]


def test_the_committed_file_is_the_tools_output():
    """Without site-packages, since users run the tool before they have installed anything."""
    written = subprocess.check_output([sys.executable, "-S", "-m", "tools.compose_line"], cwd=ROOT, text=True)
    assert written == (ROOT / "docker-compose.yml").read_text()


def test_each_node_has_its_own_links_and_only_the_ends_have_the_key(tmp_path):
    (trace := tmp_path / 'a "$b": c').write_text("1\n")
    links = [parse_link(text) for text in ("loss 5%", f"trace={trace},delay 3ms", f"schedule={trace}")]
    services = yaml.safe_load(compose_file(links))["services"]
    assert [node["networks"] for node in services.values()] == [
        ["link1"],
        ["link1", "link2"],
        ["link2", "link3"],
        ["link3"],
    ]
    assert [any(str(v).startswith("keys:") for v in node["volumes"]) for node in services.values()] == [
        True,
        False,
        False,
        True,
    ]
    assert services["relay1"]["environment"]["OCCNET_NETEM"] == "${LINK2-delay 3ms}"
    assert services["relay1"]["volumes"][1]["source"] == str(trace).replace("$", "$$")
    assert services["relay2"]["environment"]["OCCNET_LINK"] == "3"


@pytest.mark.parametrize("text", ["lose 5%", "trace=absent", "loss 5%}"])
def test_a_bad_link_is_refused(text):
    with pytest.raises(UsageError):
        parse_link(text)
