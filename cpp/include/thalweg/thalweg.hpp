#pragma once

// Thalweg: smooth minimisation, fits and positive definite systems. This header brings in all of
// it.

#include "thalweg/least_squares.hpp"
#include "thalweg/minimize.hpp"
#include "thalweg/objectives/least_squares.hpp"
#include "thalweg/objectives/logistic.hpp"
#include "thalweg/solve.hpp"
#include "thalweg/version.hpp"
