# A project of someone else's, which takes Thalweg in the way that WAY names, and links to LINK.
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
target_link_libraries(consumer PRIVATE thalweg::${LINK})
# As -march would, this changes Eigen's layout for one target. The compiled library has to follow.
target_compile_definitions(consumer PRIVATE EIGEN_MAX_ALIGN_BYTES=64)
