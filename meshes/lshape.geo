// (-1, 1)^2 without its lower right quarter.  gmsh -2 -format msh41 lshape.geo
h = 0.2;
Point(1) = {0, 0, 0, h / 2};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {0, 1, 0, h};
Point(5) = {-1, 1, 0, h};
Point(6) = {-1, 0, 0, h};
Point(7) = {-1, -1, 0, h};
Point(8) = {0, -1, 0, h};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Line(9) = {1, 4};
Line(10) = {1, 6};
Curve Loop(1) = {1, 2, 3, -9};
Curve Loop(2) = {9, 4, 5, -10};
Curve Loop(3) = {10, 6, 7, 8};
For i In {1:3}
  Plane Surface(i) = {i};
EndFor
Physical Curve("notch", 1) = {1, 8};
Physical Curve("outer", 2) = {2:7};
Physical Surface("east", 3) = {1};
Physical Surface("corner", 4) = {2};
Physical Surface("south", 5) = {3};
