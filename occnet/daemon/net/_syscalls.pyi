from occnet.daemon.net.syscalls import Run

def read_runs(
    descriptor: int, buffer: memoryview, most: int, stamps: memoryview[float] = ..., /
) -> tuple[list[Run], int]: ...
