import argparse
import importlib
import json
import sys

import pytest

from occnet.errors import OccnetError
from tools.bench import peers, publish
from tools.bench.contenders import CONTENDERS


def test_every_case_that_the_page_names_exists():
    for suite, *words in map(str.split, publish.commands_in(publish.TEMPLATE.read_text())):
        module, parser = importlib.import_module(f"tools.bench.{suite}"), argparse.ArgumentParser()
        module.configure(parser)
        if words:
            with pytest.raises(OccnetError, match="there is no case absent;"):
                module.run(parser.parse_args(["absent", *words]))


def test_the_page_and_its_picture_are_made_from_the_data_alone(tmp_path, monkeypatch):
    goodputs = {contender.name: 12.3e6 for contender in CONTENDERS} | {"occnet": 34.5e6, "BBR": None}
    rows = [
        {"links": links, "loss": 0.2, "goodput": goodputs | {"BBR": 1e6 if links == 1 else None}}
        for links in (1, 4)
    ]
    printed = {
        "peers": peers.table(rows),
        "links radio": "| case | measured | aim |\n|---|\n| radio | 7 s | 9 s |",
    }
    results = {command: {"commit": "abc1234", "printed": text} for command, text in printed.items()}
    (tmp_path / "benchmarks.json").write_text(
        json.dumps({"version": 1, "machine": "a box", "results": results})
    )
    (tmp_path / "img").mkdir()
    monkeypatch.setattr(sys, "argv", ["publish", "--no-run", f"--docs={tmp_path}"])
    with pytest.raises(SystemExit, match="lacks links short-file"):
        publish.main()
    page = (tmp_path / "benchmarks.md").read_text()
    assert "one machine: a box, at commit abc1234." in page
    assert printed["peers"] in page
    assert "| 24 MiB | 7 s |\n| 20mbit | 50 ms | 0 | 500 ms | 24 MiB | not measured |" in page
    assert (tmp_path / "img/goodput.png").read_bytes().startswith(b"\x89PNG")
