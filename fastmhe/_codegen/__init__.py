"""Native code at run time: compiling, caching and loading it, and the memory it works on."""
