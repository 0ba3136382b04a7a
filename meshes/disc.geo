// The unit disc, with a node at its centre.  gmsh -2 -format msh41 disc.geo
h = 0.15;
Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {0, 1, 0, h};
Point(4) = {-1, 0, 0, h};
Point(5) = {0, -1, 0, h};
Circle(1) = {2, 1, 3};
Circle(2) = {3, 1, 4};
Circle(3) = {4, 1, 5};
Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Point{1} In Surface{1};
Physical Curve("rim", 1) = {1:4};
Physical Surface("disc", 2) = {1};
