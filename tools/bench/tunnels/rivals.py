"""Other ways to reach a server over a kernel line. Each returns the host and port for the client."""

from collections.abc import Callable

from tools.bench.contenders import TCP_PORT, start_kcptun
from tools.kernel_line import KernelLine

SERVER_PORT = TCP_PORT


def _tcp(line: KernelLine) -> tuple[str, int]:
    return line.host(len(line.wires)), SERVER_PORT


def _kcptun(line: KernelLine, *settings: str) -> tuple[str, int]:
    return "127.0.0.1", start_kcptun(line, True, *settings)


RIVALS: dict[str, Callable[[KernelLine], tuple[str, int]]] = {
    "TCP": _tcp,
    "kcptun on each hop": _kcptun,
    "kcptun with FEC": lambda line: _kcptun(line, "-datashard=1", "-parityshard=1"),
}
