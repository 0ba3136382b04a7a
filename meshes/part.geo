// A heated platen of 120 x 60 x 20 mm, in metres.  gmsh -3 -format msh41 part.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.12, 0.06, 0.02};
Box(2) = {0.02, 0.01, 0.005, 0.01, 0.04, 0.01};
Box(3) = {0.05, 0.01, 0.005, 0.01, 0.04, 0.01};
Box(4) = {0.08, 0.01, 0.005, 0.01, 0.04, 0.01};
Box(5) = {0.035, 0.015, 0.0175, 0.045, 0.03, 0.0025};
Box(6) = {0.1, 0.02, 0.005, 0.015, 0.02, 0.01};
BooleanFragments{ Volume{1}; Delete; }{ Volume{2:6}; Delete; }
Physical Volume("body", 1) = {7};
Physical Volume("heater_1", 2) = {2};
Physical Volume("heater_2", 3) = {3};
Physical Volume("heater_3", 4) = {4};
Physical Volume("sample", 5) = {5};
Physical Volume("electronics", 6) = {6};
e = 1e-6;
cooled() = Surface In BoundingBox{0.12 - e, -e, -e, 0.12 + e, 0.06 + e, 0.02 + e};
air() = Abs(CombinedBoundary{ Volume{:}; });
air() -= cooled();
Physical Surface("cooled", 11) = cooled();
Physical Surface("air", 12) = air();
Mesh.MeshSizeMax = 0.01;
