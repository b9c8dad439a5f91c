#pragma once

// The one source of the version: CMake and the Python package read it from here.
#define THALWEG_VERSION "0.1.0"
