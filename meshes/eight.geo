// The unit square in eight rectangles, so that the mesh conforms to three levels of cuts. Change h to refine it.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.0125 ];

For k In {0:7}
  Rectangle(k + 1) = {0.5 * Floor(k / 4) + 0.25 * (k % 2), 0.5 * (Floor(k / 2) % 2), 0, 0.25, 0.5};
EndFor
BooleanFragments{ Surface{1:8}; Delete; }{}
For k In {1:8}
  Physical Surface(k) = {k};
EndFor

Mesh.MeshSizeMax = h;
