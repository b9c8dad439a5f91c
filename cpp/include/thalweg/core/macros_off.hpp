// No include guard: with macros_on.hpp, it brackets each public header. Without NOMINMAX,
// <windows.h> makes macros of these.

#pragma push_macro("min")
#pragma push_macro("max")
#undef min
#undef max
