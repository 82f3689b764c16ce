"""Works out where the points of a grid lie, one family of templates a module."""
