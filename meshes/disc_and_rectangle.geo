// The unit disc and the rectangle (0, 2) x (0, 1), with a hole of radius 0.2 at (1.15, 0.5).
// The two overlap in a quarter of the disc. gmsh -2 disc_and_rectangle.geo writes the .msh.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Rectangle(2) = {0, 0, 0, 2, 1};
Disk(3) = {1.15, 0.5, 0, 0.2};
BooleanDifference(4) = { Surface{2}; Delete; }{ Surface{3}; Delete; };
BooleanFragments{ Surface{1}; Delete; }{ Surface{4}; Delete; }
e = 1e-3;
Physical Surface("disc", 1) = Surface In BoundingBox{-1 - e, -1 - e, -e, 1 + e, 1 + e, e};
Physical Surface("rectangle", 2) = Surface In BoundingBox{-e, -e, -e, 2 + e, 1 + e, e};
hole() = Curve In BoundingBox{0.95 - e, 0.3 - e, -e, 1.35 + e, 0.7 + e, e};
rim() = Abs(CombinedBoundary{ Surface{:}; });
rim() -= hole();
Physical Curve("hole", 1) = {hole()};
Physical Curve("rim", 2) = {rim()};
Mesh.MeshSizeMax = 0.25;
Mesh.MeshSizeFromCurvature = 16;
