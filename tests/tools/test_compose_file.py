import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from occnet.errors import UsageError
from occnet.lab.testbed.compose_file import compose_file, line_of, parse_link
from occnet.lab.testbed.topology import Topology

ROOT = Path(__file__).parents[2]


def test_the_committed_file_is_the_tools_output():
    """Without site-packages, since users run the tool before they have installed anything."""
    written = subprocess.check_output([sys.executable, "-S", "-m", "tools.compose_line"], cwd=ROOT, text=True)
    assert written == (ROOT / "docker-compose.yml").read_text()


def test_each_node_has_its_own_links_and_only_the_ends_have_the_key(tmp_path):
    (trace := tmp_path / 'a "$b": c').write_text("1\n")
    links = [parse_link(text) for text in ("loss 5%", f"trace={trace},delay 3ms", f"schedule={trace}")]
    services = yaml.safe_load(compose_file(line_of(links)))["services"]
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
    assert services["receiver"]["volumes"][1]["target"] == "/schedules/3"


def test_one_service_builds_the_image_and_none_pulls_it():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert [name for name, node in services.items() if "build" in node] == ["receiver"]
    assert {node["pull_policy"] for node in services.values()} == {"never"}


def test_unequal_paths_get_a_forwarder_each():
    command = [sys.executable, "-S", "-m", "tools.compose_line", "--topology", "examples/diamond.toml"]
    services = yaml.safe_load(subprocess.check_output(command, cwd=ROOT))["services"]
    sender, forwarder = (services[name]["environment"] for name in ("sender", "sender.radio"))
    assert (sender["OCCNET_TO"], sender["OCCNET_NETEM"]) == ("sender.radio:9000,sender.cellular:9000", "")
    assert (forwarder["OCCNET_TO"], forwarder["OCCNET_NO_RECODE"]) == ("radio:9000", "1")
    assert forwarder["OCCNET_NETEM"] == "rate 30mbit loss 10% delay 5ms"


def test_names_that_yaml_reads_as_something_else_stay_names():
    topology = Topology.of({("on", "No"): "", ("on", "null"): "", ("on", "volumes"): ""})
    services = yaml.safe_load(compose_file(topology))["services"]
    assert list(services) == ["on", "No", "null", "volumes"]
    assert services["on"]["environment"]["LINE_COPIES"] == "--copy-to=null:9000 --copy-to=volumes:9000"


@pytest.mark.parametrize("text", ["lose 5%", "trace=absent", "loss 5%}"])
def test_a_bad_link_is_refused(text):
    with pytest.raises(UsageError):
        parse_link(text)
