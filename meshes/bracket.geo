// A tapered steel bracket with three lightening holes. Lengths are in metres.
// Make the mesh with: gmsh -2 bracket.geo
SetFactory("OpenCASCADE");

length = 0.2;   // from the wall to the tip
height = 0.1;   // at the wall
nose = 0.035;   // height at the tip
size = 0.003;   // of a triangle

Point(1) = {0, 0, 0};
Point(2) = {0.015, 0, 0};
Point(3) = {length - 0.025, height - nose, 0};
Point(4) = {length, height - nose, 0};
Point(5) = {length, height, 0};
Point(6) = {length - 0.025, height, 0};
Point(7) = {0, height, 0};
For i In {1:7}
  Line(i) = {i, i % 7 + 1};
EndFor
Line(8) = {3, 6};

// The holes: centre and radius.
Circle(11) = {0.042, 0.056, 0, 0.024};
Circle(12) = {0.098, 0.067, 0, 0.017};
Circle(13) = {0.143, 0.076, 0, 0.011};

Curve Loop(1) = {1, 2, 8, 6, 7};
Curve Loop(2) = {11};
Curve Loop(3) = {12};
Curve Loop(4) = {13};
Plane Surface(1) = {1, 2, 3, 4};
Curve Loop(20) = {3, 4, 5, -8};
Plane Surface(2) = {20};

Physical Curve("clamp", 1) = {7};
Physical Curve("holes", 2) = {11, 12, 13};
Physical Curve("tip", 3) = {4};
Physical Surface("web", 1) = {1};
Physical Surface("nose", 2) = {2};

Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
