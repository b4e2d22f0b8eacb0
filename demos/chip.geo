// A plate of 12 by 8 cm, with four heaters and a chip.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 12, 8};
Rectangle(2) = {2.5, 5.5, 0, 1, 1};
Rectangle(3) = {8.5, 5.5, 0, 1, 1};
Rectangle(4) = {2.5, 1.5, 0, 1, 1};
Rectangle(5) = {8.5, 1.5, 0, 1, 1};
Rectangle(6) = {10.25, 4, 0, 1.5, 1.5};
BooleanFragments{ Surface{1:6}; Delete; }{ }
Physical Surface("plate") = Surface{:};
Physical Surface("north-west") = {2};
Physical Surface("north-east") = {3};
Physical Surface("south-west") = {4};
Physical Surface("south-east") = {5};
Physical Surface("chip") = {6};
Physical Curve("cooled edge") = Curve In BoundingBox{-0.1, -0.1, -1, 0.1, 8.1, 1};
Mesh.MeshSizeMax = 0.2;
