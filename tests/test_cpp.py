"""Builds and runs the C++ tests and examples."""

from pathlib import Path

import pytest

import cmake_build
import thalweg as tw
from launcher import launch, mpiexec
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


@pytest.mark.skipif(not mpiexec(), reason="needs MPI")
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_cpp_on_ranks(built, ranks):
    programs = built / "tests" / "cpp"
    assert "FAILED" not in launch(ranks, programs / "test_ranks", seconds=200)
    # A chain of n springs under a unit load sags by n/2 at its first link.
    assert launch(ranks, programs / "example_chain", seconds=200).count("x[0] = 500\n") == 1


@pytest.mark.parametrize("way", ["installed", "wheel", "add_subdirectory", "FetchContent"])
def test_another_project_can_use_the_library(way, tmp_path):
    settings = [f"-DWAY={way}", f"-DSOURCE={ROOT}", "-DCMAKE_DISABLE_FIND_PACKAGE_Python=ON"]
    if way == "installed":
        cmake_build.configure(ROOT, tmp_path / "library")
        cmake_build.run("cmake", "--install", tmp_path / "library", "--prefix", tmp_path / "prefix")
        settings += [f"-DCMAKE_INSTALL_PREFIX={tmp_path / 'prefix'}"]
    elif way == "wheel":
        assert Path(tw.get_include(), "thalweg", "thalweg.hpp").is_file()
        settings += [f"-Dthalweg_DIR={tw.get_cmake_dir()}", "-DCMAKE_PREFIX_PATH="]
    elif way == "FetchContent":
        settings += ["-DTHALWEG_THREADS=OFF"]
    cmake_build.build(ROOT / "tests" / "cpp" / "consumer", tmp_path / "build", *settings)
    assert cmake_build.run(tmp_path / "build" / "consumer").split() == ["1", "2"]
