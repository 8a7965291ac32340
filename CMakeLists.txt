# Builds the kernels. `pip install` runs this, and goes on without them if it fails.
cmake_minimum_required(VERSION 3.20...3.31)
project(schatten LANGUAGES CXX)

option(SCHATTEN_STRICT "Make warnings errors" OFF)
option(SCHATTEN_SANITIZE "Check memory and undefined behaviour at run time" OFF)

if(MSVC)
  message(FATAL_ERROR "The kernels use the vector types of GCC and Clang, and need one of those.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(SOURCES src/schatten/engine/kernels/cpp)
set(WARNINGS -Wall -Wextra $<$<BOOL:${SCHATTEN_STRICT}>:-Werror>)
if(CMAKE_CXX_COMPILER_ID MATCHES Clang)
  # `&` between tests avoids a branch, and a loop that Clang does not vectorise is still right.
  list(APPEND WARNINGS -Wno-unknown-warning-option -Wno-bitwise-instead-of-logical
    -Wno-bitwise-conditional-parentheses -Wno-pass-failed)
endif()

if(SCHATTEN_SANITIZE)
  add_compile_options(-g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

# The edge does little work, so it is compiled for a short wait, and nanobind as one file.
nanobind_add_module(_native NOMINSIZE NB_SUPPRESS_WARNINGS ${SOURCES}/module.cpp)
target_compile_options(_native PRIVATE -O1 ${WARNINGS})
target_compile_options(nanobind-static PRIVATE -O1)
set_target_properties(nanobind-static PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

function(add_kernels name)
  add_library(${name} OBJECT ${SOURCES}/kernels.cpp)
  target_compile_definitions(${name} PRIVATE INSTRUCTIONS=${name})
  # NaN marks a gap, so the rest of -ffast-math must stay off, whatever CXXFLAGS holds.
  target_compile_options(${name} PRIVATE
    -O3 -fopenmp-simd -fno-fast-math -fno-trapping-math -fno-math-errno ${WARNINGS} ${ARGN})
  # GCC would move loads into the branches that use them, and then fail to vectorise the loop.
  target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-sink>)
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_kernels(baseline)

# The compiler is asked, as its target need not be this machine.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" TARGET_IS_X86)
if(TARGET_IS_X86)
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)
  target_compile_definitions(_native PRIVATE WITH_X86_VARIANTS)
endif()

install(TARGETS _native LIBRARY DESTINATION schatten/engine/kernels)
