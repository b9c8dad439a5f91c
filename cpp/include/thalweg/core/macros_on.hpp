// No include guard: see macros_off.hpp.

#pragma pop_macro("min")
#pragma pop_macro("max")
