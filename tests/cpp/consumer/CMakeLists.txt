# A project of someone else's, which takes Thalweg in the way that WAY names.
cmake_minimum_required(VERSION 3.21)
project(consumer LANGUAGES CXX)

if(WAY STREQUAL "add_subdirectory")
  add_subdirectory(${SOURCE} thalweg)
elseif(WAY STREQUAL "FetchContent")
  include(FetchContent)
  FetchContent_Declare(thalweg SOURCE_DIR ${SOURCE})
  FetchContent_MakeAvailable(thalweg)
else()
  find_package(thalweg 0.1 REQUIRED)
endif()

add_executable(consumer main.cpp)
target_link_libraries(consumer PRIVATE thalweg::thalweg)
