"""Builds and runs the C++ tests and examples."""

import pytest

import cmake_build
from problems import ROOT


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cpp")
    cmake_build.build(ROOT, folder, "-DTHALWEG_BUILD_TESTS=ON")
    return folder


@pytest.mark.parametrize("program", ["library", "threads", "examples"])
def test_cpp(built, program):
    output = cmake_build.run("ctest", "--test-dir", built, "-L", program, "--output-on-failure")
    assert "100% tests passed" in output
