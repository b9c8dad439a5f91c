// A module of its own, built for the baseline, so that asking what the processor can do runs no
// instruction that it may lack.

#include <Python.h>

#include "cpu.hpp"

PyMODINIT_FUNC PyInit__cpu() {  // NOLINT(bugprone-reserved-identifier): Python sets the name
  static PyModuleDef definition{
      PyModuleDef_HEAD_INIT, "_cpu", nullptr, -1, nullptr, nullptr, nullptr, nullptr, nullptr};
  PyObject* module = PyModule_Create(&definition);
  if (module == nullptr) return nullptr;
  if (PyModule_AddIntConstant(module, "X86_64_LEVEL", thalweg::python::x86_64_level()) < 0) {
    Py_CLEAR(module);
  }
  return module;
}
