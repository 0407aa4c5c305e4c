// A unit cube with a spherical cavity. Change h to refine it.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.06 ];

Box(1) = {0, 0, 0, 1, 1, 1};
Sphere(2) = {0.42, 0.55, 0.5, 0.2};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-3;
Physical Volume("block", 1) = {3};
Physical Surface("left", 1) = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
Physical Surface("right", 2) = Surface In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, 1 + e};
Physical Surface("cavity", 3) = Surface In BoundingBox{0.1, 0.1, 0.1, 0.9, 0.9, 0.9};

Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
