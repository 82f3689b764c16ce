/* This library's copy of the calls to the operating system. */
#include "../headers/system.c"
