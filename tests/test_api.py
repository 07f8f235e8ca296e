import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import trio

import occnet

ROOT = Path(__file__).parent.parent
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)

# What has been promised. Additions go at the end of a list; nothing is ever taken out.
PROMISED = {
    "send": """source to name rate one_way expect_loss expect_outage rounds code mtu netem key timeout
        on_event wire discard state_dir parity compress exclude keep_going watch remove_sent copy_to
        backup_to""",
    "relay": """listen to rate expect_loss netem netem_back key insecure timeout on_event task_status copy_to
        memory backup_to""",
    "receive": """listen out once overwrite max_size netem_back key insecure state_dir timeout on_event
        task_status salvage memory backup""",
    "open_tunnel": "to rate one_way expect_loss mtu memory netem key state_dir timeout on_event backup_to",
    "serve_tunnel": """handler listen memory netem_back key insecure state_dir timeout on_event task_status
        rate""",
    "tunnel_entry": """accept to rate one_way expect_loss mtu memory netem key insecure state_dir timeout
        on_event task_status backup_to latency""",
    "tunnel_exit": """connect listen memory netem_back key insecure state_dir timeout on_event task_status
        rate""",
    "Code": "k aperture chunks order",
    "Encoder": "code data seed",
    "Recoder": "code symbol_size expect_loss seed",
    "Decoder": "code symbol_size",
    "OuterCode": "code blocks symbol_size parity seed",
    "Packets": "chunks vectors symbols",
    "Listening": "address metrics version wire_versions",
    "Progress": "transfer name bytes total_bytes seconds hops receivers",
    "Notice": "message",
    "Done": """transfer name bytes seconds goodput_bps digest confirmed reused_bytes packets_sent
        packets_received hops discarded parity_used parity_symbols packed_bytes hole_bytes withdrawn_files
        receivers""",
    "Failed": """reason transfer name missing_bytes parity_used parity_symbols needed_parity
        needed_expect_loss salvaged_files missing_files receivers""",
    "Hop": "link loss rate_bps rtt_seconds busy silent start to branch waiting_bytes",
    "ReceiverStatus": "address state bytes reused_bytes seconds reason slow",
    "NextHopStatistics": "address branch packets_sent loss rate_bps rtt_seconds up",
    "Statistics": """role kernel packets_received packets_innovative packets_sent packets_recoded
        feedback_received feedback_sent drops kernel_drops inbound_loss outbound_loss rate_bps transfers_open
        transfers_done transfers_failed buffer_bytes cpu_seconds peak_memory_bytes netem netem_back
        symbols_recovered parity_used_ratio next_hops receivers tunnels_open connections_open connections_done
        connections_failed datagrams_sent datagrams_delivered datagrams_lost tunnel_bytes_sent
        tunnel_bytes_received""",
}


def test_the_public_surface_is_what_was_promised():
    never_called = {"Event", "OccnetError", "TransferError", "UsageError", "Tunnel", "TunnelStream"}
    assert set(occnet.__all__) == {*PROMISED, *never_called}
    for name, parameters in PROMISED.items():
        assert list(inspect.signature(getattr(occnet, name)).parameters) == parameters.split(), name


@pytest.mark.parametrize("number", range(5))
def test_the_examples_print_what_the_docs_say(number, tmp_path, monkeypatch):
    assert len(EXAMPLES) == 5
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    result = subprocess.run(
        [sys.executable, "-c", EXAMPLES[number]], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert (result.stdout, result.stderr) == (EXAMPLES[number].rpartition("\n# ")[2], "")


@pytest.mark.parametrize(
    ("function", "wrong", "message"),
    [
        ("send", {"expect_loss": "2%"}, "expect_loss must be a share, such as 0.02 for 2%, not '2%'"),
        ("send", {"parity": "3%"}, "parity must be a share"),
        ("send", {"timeout": None}, "timeout must be a number of seconds"),
        ("send", {"rounds": 1.5}, "rounds must be a whole number"),
        ("send", {"remove_sent": "no"}, "remove_sent must be True or False"),
        ("send", {"exclude": ["*.o", Path("build")]}, "exclude must be a string"),
        ("send", {"rate": ["1mbit", None]}, "must be bits per second"),
        ("send", {"rate": float("inf")}, "and under 1000 Tbit/s"),
        ("send", {"netem": 0.2}, "a netem spec is a string"),
        ("send", {"key": b"secret"}, "a path is a string or a Path, not bytes$"),
        ("send", {"source": ""}, "a path cannot be empty"),
        ("send", {"to": ("127.0.0.1", 9)}, "an address is a string"),
        ("relay", {"memory": 1}, "--memory must be at least"),
        ("receive", {"memory": 1}, "--memory must be at least"),
        ("receive", {"listen": ("127.0.0.1", 0)}, "an address is a string"),
        ("receive", {"max_size": "1GiB"}, "max_size must be a number of bytes"),
        ("receive", {"max_size": -1}, "cannot be negative"),
        ("tunnel_exit", {"connect": 22}, "an address is a string"),
        ("tunnel_exit", {"memory": "64MiB"}, "memory must be a whole number"),
    ],
)
async def test_a_wrong_argument_is_a_usage_error(function, wrong, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual = {
        "send": {"source": tmp_path, "to": "127.0.0.1:9"},
        "relay": {"listen": "127.0.0.1:0", "to": "127.0.0.1:9"},
        "receive": {"listen": "127.0.0.1:0", "out": tmp_path},
        "tunnel_exit": {"listen": "127.0.0.1:0", "connect": "tcp:127.0.0.1:9"},
    }
    with trio.fail_after(30), pytest.raises(occnet.UsageError, match=message):
        await getattr(occnet, function)(**usual[function] | wrong)


async def test_errors_come_out_bare(tmp_path):
    with pytest.raises(occnet.UsageError, match="HOST:PORT"):
        await occnet.send(__file__, "nowhere")
    with pytest.raises(occnet.UsageError, match="absent"):
        await occnet.send(tmp_path / "absent", "127.0.0.1:9")
    with pytest.raises(occnet.UsageError, match="occnet keygen"):
        await occnet.receive("0.0.0.0:0", tmp_path)
