"""Declares the C extensions. They are optional: without a compiler, numpy and Python serve."""

from glob import glob

from setuptools import Extension, setup


def extension(name: str, sources: list[str], headers: list[str]) -> Extension:
    return Extension(
        name,
        sources=sources,
        depends=headers,
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=["-O3", "-std=c11", "-Wall", "-Wextra"],
        extra_link_args=["-pthread", "-ldl"],
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[
        extension(
            "occnet.coding._native",
            [f"occnet/coding/native/{name}.c" for name in ("module", "band", "crc32")],
            [f"occnet/coding/native/{name}.h" for name in ("band", "crc32")],
        ),
        extension("occnet.daemon.net._syscalls", ["occnet/daemon/net/_syscalls.c"], []),
        extension("occnet.daemon.net._send_queue", ["occnet/daemon/net/_send_queue.c"], []),
        extension("occnet.files.storing._bulk", ["occnet/files/storing/_bulk.c"], []),
        extension("occnet.wire._gmac", ["occnet/wire/_gmac.c"], []),
    ],
    data_files=[("share/man/man1", sorted(glob("build/man/*.1")))],  # tools/build_backend.py makes them
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
