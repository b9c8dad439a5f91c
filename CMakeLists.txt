cmake_minimum_required(VERSION 3.21)

file(STRINGS cpp/include/thalweg/version.hpp version_line REGEX "define THALWEG_VERSION ")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version_line}")
project(thalweg VERSION ${version} LANGUAGES CXX)

option(THALWEG_THREADS "Use several threads on large problems" ON)
option(THALWEG_INSTALL "Install the headers and the CMake package" ${PROJECT_IS_TOP_LEVEL})
option(THALWEG_BUILD_TESTS "Build the C++ tests" OFF)

# The suffix finds the Eigen that pip installs; a system Eigen is found as usual.
if(NOT TARGET Eigen3::Eigen)
  find_package(Eigen3 CONFIG REQUIRED PATH_SUFFIXES cmeel.prefix/share/eigen3/cmake)
endif()

set(within_package "")
add_library(thalweg INTERFACE)
add_library(thalweg::thalweg ALIAS thalweg)
target_include_directories(thalweg INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>)
target_compile_features(thalweg INTERFACE cxx_std_17)
target_compile_options(thalweg INTERFACE $<$<CXX_COMPILER_ID:MSVC>:/utf-8 /bigobj>)
target_link_libraries(thalweg INTERFACE Eigen3::Eigen)
if(THALWEG_THREADS)
  find_package(Threads REQUIRED)
  target_link_libraries(thalweg INTERFACE Threads::Threads)
else()
  target_compile_definitions(thalweg INTERFACE THALWEG_NO_THREADS)
endif()

include(cmake/thalwegCompiled.cmake)
thalweg_add_compiled(${PROJECT_SOURCE_DIR}/cpp/src)

if(SKBUILD AND PROJECT_IS_TOP_LEVEL)
  add_subdirectory(cpp/bindings)
  set(within_package thalweg/)
endif()

if(THALWEG_INSTALL)
  include(CMakePackageConfigHelpers)
  set(package_folder ${within_package}share/cmake/thalweg)
  configure_package_config_file(cmake/thalwegConfig.cmake.in thalwegConfig.cmake
                                INSTALL_DESTINATION ${package_folder})
  write_basic_package_version_file(thalwegConfigVersion.cmake COMPATIBILITY AnyNewerVersion
                                   ARCH_INDEPENDENT)
  install(DIRECTORY cpp/include/thalweg DESTINATION ${within_package}include)
  install(DIRECTORY cpp/src DESTINATION ${package_folder})
  install(TARGETS thalweg EXPORT thalwegTargets INCLUDES DESTINATION ${within_package}include)
  install(EXPORT thalwegTargets NAMESPACE thalweg:: DESTINATION ${package_folder})
  install(FILES cmake/thalwegCompiled.cmake ${PROJECT_BINARY_DIR}/thalwegConfig.cmake
                ${PROJECT_BINARY_DIR}/thalwegConfigVersion.cmake DESTINATION ${package_folder})
endif()

if(THALWEG_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp)
endif()
