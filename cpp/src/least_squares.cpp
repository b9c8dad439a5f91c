// A part of the library behind the target thalweg::compiled.

#include "thalweg/fitting/fitter.hpp"
