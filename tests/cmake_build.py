"""Builds CMake projects with the tools that the test extra installs."""

import os
import subprocess
import sysconfig

SITE_PACKAGES = sysconfig.get_path("purelib")  # holds Eigen


def run(*command):
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    environment = os.environ | {"PATH": path}
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def configure(source, folder, *settings):
    defaults = "-GNinja", f"-DCMAKE_PREFIX_PATH={SITE_PACKAGES}"
    run("cmake", "-S", source, "-B", folder, *defaults, *settings)


def build(source, folder, *settings):
    configure(source, folder, *settings)
    run("cmake", "--build", folder, "--parallel", os.cpu_count())
