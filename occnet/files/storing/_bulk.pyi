from occnet.files.disk import Buffer
from occnet.files.guard import State

# Each file is its name, its mode, its time and its content.
def create(folder: int, files: tuple[tuple[bytes, int, int, Buffer], ...], /) -> list[State | None]: ...

# Each is its name, the mode, time and group that it must have, and a buffer of the size that it must have.
def read_back(
    folder: int, files: tuple[tuple[bytes, int, int, int, bytearray], ...], /
) -> list[State | None]: ...

# Each is its name, the state that it must be in, and its new folder and name.
def move(folder: int, files: tuple[tuple[bytes, State, int, bytes], ...], /) -> list[State | None]: ...
def look(folder: int, names: tuple[bytes, ...], /) -> list[State | None]: ...
