// A part of the library behind the target thalweg::compiled.

#include "thalweg/descent/descent.hpp"
