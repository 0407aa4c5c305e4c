// A plate with two holes and a round inclusion. Change h to refine it.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.0125 ];

Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.45, 0.6, 0, 0.18};
Disk(3) = {1.6, 0.35, 0, 0.14};
Disk(4) = {1.05, 0.5, 0, 0.22};
BooleanDifference(5) = { Surface{1}; Delete; }{ Surface{2, 3}; Delete; };
BooleanDifference(6) = { Surface{5}; Delete; }{ Surface{4}; };
BooleanFragments{ Surface{4, 6}; Delete; }{}

e = 1e-3;
Physical Surface("plate", 1) = {6};
Physical Surface("inclusion", 2) = {4};
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 2) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("walls", 3) = {Curve In BoundingBox{-e, -e, -e, 2 + e, e, e}, Curve In BoundingBox{-e, 1 - e, -e, 2 + e, 1 + e, e}};
Physical Curve("holes", 4) = {Curve In BoundingBox{0.2, 0.4, -e, 0.7, 0.8, e}, Curve In BoundingBox{1.4, 0.2, -e, 1.8, 0.5, e}};
Physical Curve("rim", 5) = Boundary{ Surface{4}; };

Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
