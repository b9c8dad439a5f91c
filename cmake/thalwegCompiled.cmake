# The target thalweg::compiled, which is built within the project that uses it.

cmake_policy(VERSION 3.21)

# Eigen's memory layout depends on the flags, so the library takes those of its first user.
function(thalweg_adopt_flags folder)
  get_directory_property(targets DIRECTORY ${folder} BUILDSYSTEM_TARGETS)
  foreach(target IN LISTS targets)
    get_target_property(links ${target} LINK_LIBRARIES)
    get_target_property(user thalweg_compiled THALWEG_USER)
    if(NOT user AND "thalweg::compiled" IN_LIST links)
      set_target_properties(thalweg_compiled PROPERTIES
        THALWEG_USER ${target}
        COMPILE_OPTIONS $<TARGET_PROPERTY:${target},COMPILE_OPTIONS>
        COMPILE_DEFINITIONS $<TARGET_PROPERTY:${target},COMPILE_DEFINITIONS>)
    endif()
  endforeach()
  get_directory_property(folders DIRECTORY ${folder} SUBDIRECTORIES)
  foreach(subfolder IN LISTS folders)
    thalweg_adopt_flags(${subfolder})
  endforeach()
endfunction()

function(thalweg_add_compiled sources)
  if(TARGET thalweg_compiled)
    return()
  endif()
  add_library(thalweg_compiled STATIC EXCLUDE_FROM_ALL
    ${sources}/least_squares.cpp ${sources}/minimize.cpp ${sources}/solve.cpp)
  add_library(thalweg::compiled ALIAS thalweg_compiled)
  target_link_libraries(thalweg_compiled PUBLIC thalweg::thalweg)
  target_compile_definitions(thalweg_compiled PUBLIC THALWEG_COMPILED)
  set_target_properties(thalweg_compiled PROPERTIES POSITION_INDEPENDENT_CODE ON)
  cmake_language(DEFER DIRECTORY ${CMAKE_SOURCE_DIR} CALL thalweg_adopt_flags ${CMAKE_SOURCE_DIR})
endfunction()
