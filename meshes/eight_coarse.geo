// The same eight rectangles with a coarse mesh, for quick runs.
h = 0.1;
Include "eight.geo";
