# $name, exported by fastmhe $version.
cmake_minimum_required(VERSION 3.13)
project($name C)

add_library($name STATIC $name.c)
target_include_directories($name PUBLIC "$${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features($name PRIVATE c_std_99)
set_target_properties($name PROPERTIES POSITION_INDEPENDENT_CODE ON)
if(NOT MSVC)
  target_link_libraries($name PUBLIC m)
endif()

# Inside another project, by add_subdirectory, only the library is built.
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release)
  endif()
  enable_testing()
  add_executable(${name}_self_test test/self_test.c)
  target_link_libraries(${name}_self_test $name)
  add_test(NAME self_test COMMAND ${name}_self_test)
endif()
