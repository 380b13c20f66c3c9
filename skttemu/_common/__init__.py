"""What every folder may use: types, warnings, checks of arguments, limits and compiling."""
