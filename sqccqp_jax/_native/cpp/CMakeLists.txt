cmake_minimum_required(VERSION 3.18)
project(sqccqp_kernels LANGUAGES CXX)

option(SQCCQP_STRICT "Treat warnings as errors" OFF)
option(SQCCQP_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import importlib.util as u; print(*u.find_spec('jaxlib').submodule_search_locations)"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import importlib.metadata as m; print(m.version('jaxlib'), end='')"
  OUTPUT_FILE "${CMAKE_BINARY_DIR}/jaxlib.txt")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-fno-math-errno -fno-trapping-math -ffp-contract=fast -fno-strict-aliasing -fopenmp-simd)
add_compile_options(-Wall -Wextra $<$<BOOL:${SQCCQP_STRICT}>:-Werror>)
# GCC would turn short copying loops into calls that are slow to start.
add_compile_options($<$<CXX_COMPILER_ID:GNU>:-fno-tree-loop-distribute-patterns>)
# Clang would warn of each loop that it cannot vectorise because it calls `exp`, `log` or the like.
add_compile_options($<$<CXX_COMPILER_ID:Clang,AppleClang>:-Wno-pass-failed>)
if(SQCCQP_SANITIZE)
  add_compile_options(-O1 -DSQCCQP_SANITIZE -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

add_library(kernels MODULE handler.cc host.cc machine.cc memory.cc plan_checks.cc work.cc)
find_package(Threads REQUIRED)
target_link_libraries(kernels PRIVATE Threads::Threads)
target_include_directories(kernels SYSTEM PRIVATE "${JAXLIB}/include")
set_target_properties(kernels PROPERTIES PREFIX "" SUFFIX ".so")

# The narrowest comes first, so that the linker keeps its copy of any library function that several use.
function(add_vectors bytes)
  add_library(vectors_${bytes} OBJECT loops.cc routine.cc)
  target_compile_definitions(vectors_${bytes} PRIVATE SQCCQP_VECTOR_BYTES=${bytes})
  target_compile_options(vectors_${bytes} PRIVATE ${ARGN})
  target_link_libraries(kernels PRIVATE vectors_${bytes})
endfunction()

add_vectors(16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  target_compile_definitions(kernels PRIVATE SQCCQP_X86)
  add_vectors(32 -mavx2 -mfma)
  add_vectors(64 -mavx512f -mavx512vl -mavx512bw -mavx512dq -mfma -mprefer-vector-width=512)
endif()

# The sources go beside the library, so that a checkout can tell whether an installed build is of its own code.
file(GLOB sources *.h *.cc)
install(TARGETS kernels LIBRARY DESTINATION sqccqp_jax/_native/built)
install(FILES ${sources} "${CMAKE_BINARY_DIR}/jaxlib.txt" DESTINATION sqccqp_jax/_native/built)
