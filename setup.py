"""Declares the C extension. It is optional: without a compiler, the numpy kernel serves."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "occnet.coding._native",
            sources=[f"occnet/coding/native/{name}.c" for name in ("module", "band", "crc32")],
            depends=["occnet/coding/native/band.h", "occnet/coding/native/crc32.h"],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-O3", "-std=c11", "-Wall", "-Wextra"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
