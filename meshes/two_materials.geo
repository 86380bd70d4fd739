// A channel with a round inclusion. Lengths in metres.
// gmsh -2 two_materials.geo writes two_materials.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.8, 0.5, 0, 0.3};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }
e = 1e-6;
core() = Surface In BoundingBox{0.5 - e, 0.2 - e, -e, 1.1 + e, 0.8 + e, e};
channel() = Surface{:};
channel() -= core();
Physical Surface("channel", 1) = {channel()};
Physical Surface("core", 2) = {core()};
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Mesh.MeshSizeMax = 0.045;
